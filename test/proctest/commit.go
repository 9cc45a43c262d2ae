package proctest

import (
	"archive/zip"
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// commits holds those that have been built.
var commits = struct {
	sync.Mutex
	built map[string]bool
}{built: map[string]bool{}}

// BuildCommit builds duobft and duobft-usig as they were at a commit of this repository, once for
// all tests, and returns a name for Command.Build.
func BuildCommit(t testing.TB, commit string) string {
	t.Helper()
	commits.Lock()
	defer commits.Unlock()
	if commits.built[commit] {
		return commit
	}
	run := func(dir, advice string, args ...string) []byte {
		t.Helper()
		var stderr bytes.Buffer
		cmd := exec.Command(args[0], args[1:]...)
		cmd.Dir, cmd.Stderr = dir, &stderr
		output, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s\n%s: %v\n%s", advice, strings.Join(args, " "), err, &stderr)
		}
		return output
	}
	missing := "this test needs a git clone that has commit " + commit + ": in a shallow one, run `git fetch --unshallow`"
	root := strings.TrimSpace(string(run(".", missing, "git", "rev-parse", "--show-toplevel")))
	archive := run(root, missing, "git", "archive", "--format=zip", "-0", commit)

	source := t.TempDir()
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	if err == nil {
		err = os.CopyFS(source, files)
	}
	if err != nil {
		t.Fatalf("unpacking commit %s: %v", commit, err)
	}
	// Without -trimpath, the new directory would have everything compiled again on each run.
	run(source, "commit "+commit+" does not build",
		"go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-w", "-o", filepath.Join(programs, commit)+"/", "./cmd/duobft", "./cmd/duobft-usig")
	commits.built[commit] = true
	return commit
}
