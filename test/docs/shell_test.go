//go:build (processes || etcd) && unix

package docs

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/duobft/duobft/test/proctest"
)

// buildPatience is for an example that compiles, perhaps with an empty cache.
const buildPatience = 8 * time.Minute

// prelude makes go work in the checkout while all else stays in the scratch directory. The shell leads
// its own process group, so it takes its jobs with it when its input ends, even if the test has crashed.
const prelude = `
trap 'kill -KILL 0' EXIT
trap 'code=$?' ERR
export GOFLAGS="$(go env GOFLAGS) -buildvcs=false -ldflags=-w"
go() { command go -C "$CHECKOUT" "$@"; }
`

// launcher stands for duobft on the PATH. It runs what the page has installed, and never a copy that the
// user has. It gives clients longer to wait, so that a slow machine fails no test.
const launcher = `#!/bin/sh
case $1 in put | get | add) set -- "$@" --timeout "$PATIENCE" ;; esac
exec "$GOBIN/duobft" "$@"
`

// shell is one bash that runs all examples of a page, so that variables and jobs carry over as in a terminal.
type shell struct {
	t       *testing.T
	scratch string
	input   io.Writer
	codes   chan string
	runs    int
}

func startShell(t *testing.T) *shell {
	s := &shell{t: t, scratch: t.TempDir(), codes: make(chan string, 1)}
	source, err := filepath.Abs(root)
	must(t, err)
	must(t, os.WriteFile(filepath.Join(s.scratch, "duobft"), []byte(launcher), 0o700))

	cmd := exec.Command("bash", "--noprofile", "--norc")
	cmd.Dir, cmd.SysProcAttr = s.scratch, &syscall.SysProcAttr{Setpgid: true}
	patience := (proctest.Patience / 2).String()
	cmd.Env = append(slices.DeleteFunc(os.Environ(), isSetting),
		"CHECKOUT="+source, "SCRATCH="+s.scratch, "TMPDIR="+s.scratch, "GOBIN="+filepath.Join(s.scratch, "bin"),
		"PATH="+s.scratch+":"+os.Getenv("PATH"),
		"PATIENCE="+patience, "ETCDCTL_DIAL_TIMEOUT="+patience, "ETCDCTL_COMMAND_TIMEOUT="+patience)
	s.input, err = cmd.StdinPipe()
	must(t, err)
	output, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait() // it was killed
	})
	go func() {
		defer close(s.codes)
		for lines := bufio.NewScanner(output); lines.Scan(); {
			s.codes <- lines.Text()
		}
	}()
	_, err = io.WriteString(s.input, prelude)
	must(t, err)
	return s
}

// isSetting finds the user's variables that could point an example at a real cluster, or change the shell.
func isSetting(variable string) bool {
	return strings.HasPrefix(variable, "DUOBFT_") || strings.HasPrefix(variable, "ETCDCTL_") || strings.HasPrefix(variable, "BASH_ENV=")
}

// run returns what a script printed on both streams, and the exit code of the last command in it that failed.
func (s *shell) run(script string) (output string, code int) {
	s.t.Helper()
	s.runs++
	name := "example-" + strconv.Itoa(s.runs)
	must(s.t, os.WriteFile(filepath.Join(s.scratch, name), []byte(script), 0o600))
	_, err := fmt.Fprintf(s.input, `code=0; . "$SCRATCH/%[1]s" >"$SCRATCH/%[1]s.out" 2>&1 </dev/null; echo $code`+"\n", name)
	must(s.t, err)

	patience := proctest.Patience
	if strings.HasPrefix(script, "go ") {
		patience = buildPatience
	}
	var line string
	select {
	case line = <-s.codes:
	case <-time.After(patience):
	}
	output = read(s.t, os.DirFS(s.scratch), name+".out")
	if code, err = strconv.Atoi(line); err != nil {
		s.t.Fatalf("this did not end, or it ended the shell:\n%s\n%s", script, output)
	}
	return output, code
}
