//go:build members || released

package members

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/duobft/duobft/test/proctest"
)

// current stands for the build under test, wherever a build is named.
const current = ""

// programs are built beside duobft.
var programs []string

func TestMain(m *testing.M) { os.Exit(proctest.Main(m, programs...)) }

// rig is a directory with one of its own for each party, and the replicas that run from it.
type rig struct {
	t         *testing.T
	dir       string
	addresses []string
	replicas  map[int]*proctest.Process
	// builds names the build of each replica that does not run the one under test.
	builds map[int]string
	// flags holds further flags for the `duobft serve` of some replicas.
	flags map[int][]string
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	// Not t.TempDir, whose name may be too long for a Unix socket.
	dir, err := os.MkdirTemp("", "members-")
	check(t, err)
	r := &rig{t: t, dir: dir, addresses: proctest.Reserve(t, 12).Addresses, replicas: map[int]*proctest.Process{}, flags: map[int][]string{}}
	t.Cleanup(func() {
		_ = os.RemoveAll(dir)
		for id, p := range r.replicas {
			if log := p.Log(); t.Failed() {
				t.Logf("the end of replica %d's log:\n%s", id, log[max(len(log)-3000, 0):])
			}
		}
	})
	return r
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) replicaDir(id int) string { return r.path(fmt.Sprint("replica-", id)) }

// run runs duobft as the first client.
func (r *rig) run(args ...string) proctest.Result {
	r.t.Helper()
	return proctest.Command{Args: args, Env: []string{"DUOBFT_DIR=" + r.path("client")}}.Run(r.t)
}

// ask is run with patience.
func (r *rig) ask(args ...string) proctest.Result {
	r.t.Helper()
	return r.run(append(args, "--timeout", "1m")...)
}

// save writes what a command prints to a file, and returns its path.
func (r *rig) save(name string, args ...string) string {
	r.t.Helper()
	check(r.t, os.WriteFile(r.path(name), []byte(r.run(args...).OK(r.t)), 0o600))
	return r.path(name)
}

// joiner makes and starts a replica that is no member, and returns its description.
func (r *rig) joiner(id int, address string) string {
	r.t.Helper()
	description := r.keygen(id, address)
	r.run("join", "--dir", r.replicaDir(id), r.path("client/cluster.toml")).Exits(r.t, 0, "does not list its keys")
	r.start(id)
	return description
}

func (r *rig) keygen(id int, address string) string {
	r.t.Helper()
	return r.save(fmt.Sprint(id, ".toml"), "keygen", "replica", "--dir", r.replicaDir(id), "--id", strconv.Itoa(id), "--address", address)
}

func (r *rig) start(ids ...int) {
	r.t.Helper()
	for _, id := range ids {
		r.replicas[id] = proctest.Command{Build: r.builds[id], Args: append([]string{"serve", "--dir", r.replicaDir(id)}, r.flags[id]...)}.Start(r.t)
	}
	for _, id := range ids {
		r.replicas[id].WaitFor(r.t, proctest.Ready)
	}
}

func (r *rig) kill(ids ...int) {
	for _, id := range ids {
		r.replicas[id].Kill()
	}
}

func (r *rig) status() proctest.Status {
	r.t.Helper()
	return r.statusBy(current)
}

func (r *rig) statusBy(build string) (status proctest.Status) {
	r.t.Helper()
	result := proctest.Command{Build: build, Args: []string{"status", "--json", "--dir", r.path("client")}}.Run(r.t)
	if err := json.Unmarshal([]byte(result.Stdout), &status); err != nil {
		r.t.Fatalf("status printed %q (%v):\n%s", result.Stdout, err, result.Stderr)
	}
	return status
}

// expect requires these members and this f, and waits until each has run all that any had run, with a sound USIG.
func (r *rig) expect(faults int, ids ...int) {
	r.t.Helper()
	status := r.status()
	var listed []int
	var height uint64
	for _, replica := range status.Replicas {
		listed, height = append(listed, replica.ID), max(height, replica.FinalHeight)
	}
	if status.Faults != faults || !slices.Equal(listed, ids) {
		r.t.Fatalf("the members are %v with f = %d, want %v with f = %d", listed, status.Faults, ids, faults)
	}
	proctest.Eventually(r.t, "every member to catch up", func() bool {
		return !slices.ContainsFunc(r.status().Replicas, func(s proctest.ReplicaStatus) bool {
			return !s.Reachable || s.FinalHeight < height || s.USIGLost || s.USIGDown
		})
	})
}

// converge waits until the members of an idle cluster have one state.
func (r *rig) converge() {
	r.t.Helper()
	proctest.Eventually(r.t, "every member to reach one state", func() bool {
		all := r.status().Replicas
		return !slices.ContainsFunc(all, func(s proctest.ReplicaStatus) bool { return !s.Reachable || s.StateDigest != all[0].StateDigest })
	})
}
