//go:build processes || endurance

package endurance

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/duobft/duobft/internal/host/node"
	"github.com/duobft/duobft/test/proctest"
)

func TestFullOrFailingDisk(t *testing.T) {
	t.Parallel()
	for advice, fault := range map[string]struct {
		kind errorfs.OpKind
		err  error
	}{
		"free some space": {errorfs.OpFileWrite, syscall.ENOSPC},
		"check the disk":  {errorfs.OpFileSyncData, syscall.EIO},
	} {
		t.Run(fault.err.Error(), func(t *testing.T) {
			t.Parallel()
			c := proctest.Init(t, 4)
			c.Start(0, 1, 2)
			var broken atomic.Bool
			disk := errorfs.Wrap(unlockedFS{vfs.Default}, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if broken.Load() && op.Kind == fault.kind {
					return fault.err
				}
				return nil
			}))
			e, user := embed(t, c, node.Options{App: kvApp, FS: disk}), connect(t, c.ClientDir())
			must(t, put(user, "before", nil))
			c.Converge(c.All()...)

			broken.Store(true)
			must(t, put(user, "during", nil))
			for _, phrase := range []string{"replica has stopped", fault.err.Error(), advice} {
				e.await(t, phrase)
			}
			<-e.Done()
			must(t, put(user, "after", nil))
			c.Start(victim)
			c.Converge(c.All()...)
		})
	}
}

// unlockedFS leaves the store unlocked, as the end of a failed replica's process would.
type unlockedFS struct{ vfs.FS }

func (fs unlockedFS) Lock(name string) (io.Closer, error) {
	lock, err := fs.FS.Lock(name)
	if err != nil {
		return nil, err
	}
	return io.NopCloser(nil), lock.Close()
}

func newest(t *testing.T, dir, pattern string) string {
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no %s in %s: %v", pattern, dir, err)
	}
	return slices.Max(paths)
}

func rewrite(change func([]byte) []byte) func(string) error {
	return func(path string) error {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return os.WriteFile(path, change(data), 0o600)
	}
}

func flip(at func(size int) int) func(string) error {
	return rewrite(func(data []byte) []byte {
		data[at(len(data))] ^= 0xff
		return data
	})
}

func TestDamagedStore(t *testing.T) {
	t.Parallel()
	c := proctest.Start(t, 4)
	user, data, intact := connect(t, c.ClientDir()), dataDir(c, victim), t.TempDir()
	// The restart moves the first write to a table, and leaves the second in the log.
	must(t, put(user, "in a table", nil))
	c.Converge(c.All()...)
	c.Stop(victim)
	c.Replicas[0].WaitFor(t, "lost peer")
	c.Start(victim)
	// A replica that only catches up syncs nothing, so the quorum is made to need its vote.
	c.Stop(victim - 1)
	must(t, put(user, "in the log", nil))
	c.Start(victim - 1)
	c.Converge(c.All()...)
	c.Kill(victim)
	must(t, os.CopyFS(intact, os.DirFS(data)))
	restore := func(t *testing.T) {
		must(t, os.RemoveAll(data))
		must(t, os.CopyFS(data, os.DirFS(intact)))
	}

	exitCodes := map[string]int{"damaged": 1, "missing": 2}
	middle := flip(func(size int) int { return size / 2 })
	halve := rewrite(func(data []byte) []byte { return data[:len(data)/2] })
	for _, d := range []struct {
		name, pattern string
		spoil         func(path string) error
		says          string
	}{
		{"byte in a table", "*.sst", flip(func(int) int { return 20 }), "damaged"},
		{"byte in the log", "*.log", middle, "damaged"},
		{"byte in the manifest", "MANIFEST-*", middle, "damaged"},
		{"last byte of the manifest", "MANIFEST-*", flip(func(size int) int { return size - 1 }), "damaged"},
		{"byte in the tally", "TALLY", middle, "damaged"},
		{"deleted table", "*.sst", os.Remove, "damaged"},
		{"deleted log", "*.log", os.Remove, "damaged"},
		{"deleted manifest", "MANIFEST-*", os.Remove, "damaged"},
		{"short table", "*.sst", halve, "damaged"},
		{"short log", "*.log", halve, "damaged"},
		{"deleted store", "", os.RemoveAll, "missing"},
	} {
		t.Run(d.name, func(t *testing.T) {
			restore(t)
			must(t, d.spoil(newest(t, data, d.pattern)))
			for range 2 { // a supervisor would try again
				result := proctest.Run(t, "serve", "--dir", c.ReplicaDir(victim))
				result.Exits(t, exitCodes[d.says], "the store is "+d.says, data, "must not vote again", "leave this")
			}
			must(t, put(user, d.name, nil))
		})
	}

	t.Run("torn tail", func(t *testing.T) {
		restore(t)
		// The start of a record, whose end never reached the disk.
		must(t, rewrite(func(log []byte) []byte { return append(log, log[:25]...) })(newest(t, data, "*.log")))
		c := c.For(t)
		c.Start(victim)
		c.Converge(c.All()...)
	})
	if log := c.Replicas[0].Log(); strings.Contains(log, "use of closed network connection") {
		t.Errorf("the log hides why the peer was lost:\n%s", log)
	}
}
