package proc

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
)

func start(t *testing.T, program string, args ...string) *Group {
	t.Helper()
	g, err := NewGroup(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = g.Close() })
	if err := g.Start(program, args...); err != nil {
		t.Fatal(err)
	}
	return g
}

func TestCloseLeavesNothing(t *testing.T) {
	g := start(t, "sleep", "60")
	if err := errors.Join(g.Close(), g.Check()); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(g.Dir); !errors.Is(err, os.ErrNotExist) || g.children[0].cmd.ProcessState == nil {
		t.Errorf("directory: %v, process: %v", err, g.children[0].cmd.ProcessState)
	}
}

func TestAwaitShowsWhyAReplicaEnded(t *testing.T) {
	g := start(t, "sh", "-c", "echo disk full; exit 3")
	err := g.Await(t.Context(), func(context.Context) error { return errors.New("not yet") })
	if err == nil || !strings.Contains(err.Error(), "disk full") {
		t.Errorf("got %v", err)
	}
}
