// Package proctest runs the duobft program in tests: single commands, and
// clusters of real processes on free loopback ports.
//
// A test package calls [Main] from its TestMain. A [Command] is one run of the program, and a [Cluster] is
// a set of replica processes. Start with process.go.
package proctest

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/ops/localhost"
)

// Patience bounds every wait. It is long so that a slow machine fails no test.
const Patience = 90 * time.Second

// programs is the directory that they are built into.
var programs string

// Main builds duobft, and any other programs under cmd, once, and runs the tests.
// Call it from TestMain, and exit with its result.
func Main(m *testing.M, others ...string) int {
	var err error
	if programs, err = os.MkdirTemp("", "duobft-proctest-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer func() { _ = os.RemoveAll(programs) }()
	args := []string{"build", "-buildvcs=false", "-ldflags=-w", "-o", programs}
	for _, name := range append(others, "duobft") {
		args = append(args, "github.com/duobft/duobft/cmd/"+name)
	}
	if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "building duobft: %v\n%s", err, output)
		return 1
	}
	return m.Run()
}

// Command is one invocation of the program.
type Command struct {
	// Program, if set, is one that Main was given, in place of duobft.
	Program string
	// Build, if set, is one that BuildCommit returned, in place of the build under test.
	Build string
	Args  []string
	Stdin string
	// Env is added to the test's environment, from which DUOBFT_DIR is removed.
	Env []string
}

// Result is how a command ended.
type Result struct {
	Args           []string
	Code           int
	Stdout, Stderr string
}

// Process is a command that may still be running. It is killed when the test ends.
type Process struct {
	*localhost.Process
	args           []string
	stdout, stderr buffer
}

type buffer struct {
	mu   sync.Mutex
	data bytes.Buffer
}

func (b *buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.data.Write(p)
}

func (b *buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.data.String()
}

// Start starts the command.
func (c Command) Start(t testing.TB) *Process {
	t.Helper()
	p := &Process{args: c.Args}
	cmd := exec.Command(filepath.Join(programs, c.Build, cmp.Or(c.Program, "duobft")), c.Args...)
	cmd.Env = append(append(os.Environ(), "DUOBFT_DIR="), c.Env...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(c.Stdin), &p.stdout, &p.stderr
	var err error
	if p.Process, err = localhost.Start(cmd); err != nil {
		t.Fatalf("starting duobft (does TestMain call proctest.Main?): %v", err)
	}
	t.Cleanup(p.Kill)
	return p
}

// Run runs the command to its end.
func (c Command) Run(t testing.TB) Result {
	t.Helper()
	return c.Start(t).Result(t)
}

// Run runs the program with these arguments to its end.
func Run(t testing.TB, args ...string) Result {
	t.Helper()
	return Command{Args: args}.Run(t)
}

// Result waits for the process to end.
func (p *Process) Result(t testing.TB) Result {
	t.Helper()
	select {
	case <-p.Done():
	case <-time.After(Patience):
		t.Fatalf("duobft %.80q did not end:\n%s", p.args, p.Log())
	}
	return Result{Args: p.args, Code: p.Wait(), Stdout: p.stdout.String(), Stderr: p.Log()}
}

// Log is what the process has written to standard error so far.
func (p *Process) Log() string { return p.stderr.String() }

// WaitFor waits until the process has printed text, on either stream.
func (p *Process) WaitFor(t testing.TB, text string) {
	t.Helper()
	printed := func() bool { return strings.Contains(p.Log(), text) || strings.Contains(p.stdout.String(), text) }
	Eventually(t, fmt.Sprintf("duobft %q to print %q", p.args, text), func() bool {
		select {
		case <-p.Done():
			if !printed() {
				t.Fatalf("duobft %q exited with %d before it printed %q:\n%s", p.args, p.Wait(), text, p.Log())
			}
		default:
		}
		return printed()
	})
}

// OK requires success, and returns standard output.
func (r Result) OK(t testing.TB) string {
	t.Helper()
	return r.Exits(t, 0).Stdout
}

// Prints requires success, and exactly this standard output.
func (r Result) Prints(t testing.TB, want string) {
	t.Helper()
	if got := r.OK(t); got != want {
		t.Fatalf("duobft %.80q printed %.300q, want %.300q", r.Args, got, want)
	}
}

// Exits requires an exit code, and each of the phrases on standard error.
func (r Result) Exits(t testing.TB, code int, phrases ...string) Result {
	t.Helper()
	if r.Code != code {
		t.Fatalf("duobft %.80q exited with %d, want %d:\n%.2000s\n%s", r.Args, r.Code, code, r.Stdout, r.Stderr)
	}
	for _, phrase := range phrases {
		if !strings.Contains(r.Stderr, phrase) {
			t.Fatalf("duobft %.80q did not say %q:\n%s", r.Args, phrase, r.Stderr)
		}
	}
	return r
}

// Eventually polls until the condition holds, and fails the test after Patience.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
