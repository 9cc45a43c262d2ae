//go:build members

package members

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

// dealt is a cluster of four from `duobft init`, none of them started.
func dealt(t *testing.T, flags ...string) *rig {
	r := newRig(t)
	r.run(append([]string{"init", "--dir", r.dir, "--hosts", strings.Join(r.addresses[:4], ",")}, flags...)...).OK(t)
	return r
}

// change signs and applies a change in one step.
func (r *rig) change(args ...string) proctest.Result {
	r.t.Helper()
	return r.ask(append(args, "--admin", r.path("admin"))...)
}

func TestFourToSevenToFour(t *testing.T) {
	r := dealt(t, "--clients", "client,stale,lost")
	r.start(0, 1, 2)
	l := r.load()
	subscriber := readers.Subscribe(t, l.client)
	l.read(readers.Stateless(l.client), readers.StartObserver(t, r.path("client")), readers.StartGateway(t, r.path("client")))
	r.ask("put", "early", "1", "--receipt", r.path("early")).OK(t)

	r.change("member", "add", r.joiner(4, r.addresses[4]), r.joiner(5, r.addresses[5]), r.joiner(6, r.addresses[6])).Exits(t, 0, "replica 3 at")
	if status := r.status(); status.Faults != 2 || len(status.Replicas) != 7 || status.Configuration != 1 {
		t.Fatalf("after adding three: %+v", status)
	}
	l.progress()
	if words := r.change("member", "remove", "0", "1", "2").OK(t); !strings.Contains(words, "lowers f from 2 to 1") {
		t.Errorf("the administrator was told:\n%s", words)
	}
	l.progress()
	r.kill(0, 1, 2)
	l.progress()

	// Every replica that these clients know of is down. One is handed the history, and the other waits for replica 3.
	r.run("join", "--dir", r.path("client-lost"), r.path("client")).OK(t)
	r.ask("get", "early", "--dir", r.path("client-lost")).Prints(t, "1")
	late := r.serveEtcd(3)
	r.start(3)
	l.read(late)
	r.expect(1, 3, 4, 5, 6)
	r.ask("put", "late", "2", "--receipt", r.path("late"), "--dir", r.path("client-stale")).OK(t)
	for _, receipt := range []string{"early", "late"} {
		r.run("verify", r.path(receipt), "--dir", r.path("admin/cluster.toml")).OK(t)
	}
	r.change("member", "add", r.replicaDir(0)).Exits(t, 2, "belonged to an earlier member", "--id 7")
	l.finish()
	l.verifyReaders(subscriber)
}

func TestPrimaryRemovedDiskLostAndUp(t *testing.T) {
	r := dealt(t)
	r.start(0, 1, 2, 3)
	l := r.load()

	absent := []string{r.keygen(8, r.addresses[8]), r.keygen(9, r.addresses[9])}
	r.change(append([]string{"member", "add"}, absent...)...).Exits(t, 1, "no working quorum", "replica 8 at", "replica 9 at")
	check(t, os.RemoveAll(r.replicaDir(8)))
	check(t, os.RemoveAll(r.replicaDir(9)))
	r.expect(1, 0, 1, 2, 3)

	r.change("member", "add", r.joiner(4, r.addresses[4])).OK(t)
	r.expect(1, 0, 1, 2, 3, 4)
	primary := -1
	proctest.Eventually(t, "a primary", func() bool {
		primary = slices.IndexFunc(r.status().Replicas, func(s proctest.ReplicaStatus) bool { return s.Primary })
		return primary >= 0
	})
	r.change("member", "remove", strconv.Itoa(primary)).OK(t)
	rest := slices.Delete([]int{0, 1, 2, 3, 4}, primary, primary+1)
	r.expect(1, rest...)
	r.kill(primary)
	l.progress()

	// One comes back on its old address with its old id, and one with a new id.
	again, lost := rest[0], rest[1]
	r.kill(again)
	check(t, os.RemoveAll(r.replicaDir(again)))
	r.change("member", "replace", strconv.Itoa(again), r.joiner(again, r.addresses[again])).OK(t)
	r.expect(1, rest...)
	r.kill(lost)
	check(t, os.RemoveAll(filepath.Join(r.replicaDir(lost), "data")))
	r.run("serve", "--dir", r.replicaDir(lost)).Exits(t, 2, "missing")
	r.change("member", "replace", strconv.Itoa(lost), r.joiner(5, r.addresses[lost])).OK(t)
	rest = []int{again, rest[2], rest[3], 5}
	r.expect(1, rest...)
	l.finish()

	r.kill(rest...)
	proctest.Command{Args: []string{"up", "--dir", r.dir}}.Start(t).WaitFor(t, "The cluster is up")
	r.ask("put", "after", "up").OK(t)
	r.expect(1, rest...)
}
