package node

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// joiner is a member that is fetching its state until the test says that it has installed it.
type joiner struct {
	fakeCore
	member
	installed atomic.Bool
}

func (j *joiner) SetDate(int64) {}

func (j *joiner) Info() wire.Info {
	if j.installed.Load() {
		return wire.Info{StateDigest: crypt.Digest{1}}
	}
	return wire.Info{Transferring: true}
}

func (j *joiner) Vitals() replica.Vitals {
	v := healthyVitals()
	v.Info = j.Info()
	v.Details = new(wire.Details)
	return *v
}

// startJoiner runs a loop whose syncs end when the test says so.
func startJoiner(t *testing.T) (*joiner, *epochRunner, *outboxRig) {
	config := *fourReplicas
	config.Clients = make([]cluster.Client, 1)
	j, disk := &joiner{}, newOutboxRig(t)
	running := &epochRunner{config: &config, role: role{inProcess: true}, monitor: newMonitor(0, cluster.FirstRules), ctx: t.Context(), in: newInbox(&config, nil)}
	go func() { _ = loop(t.Context(), j, running.in, disk.outbox) }() // it ends with the test
	t.Cleanup(func() { close(disk.syncEnd) })
	return j, running, disk
}

func TestStatusShowsOnlyStateThatIsOnDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j, running, disk := startJoiner(t)
		answers := make(chan wire.Info, 3)
		ask := func() int {
			go func() {
				info, _ := running.in.Info(t.Context(), crypt.PublicKey{}) // it fails only once the test has ended
				answers <- info
			}()
			synctest.Wait()
			return len(answers)
		}
		j.installed.Store(true)
		for range 2 { // the second asks for no sync, and must still wait for the first's
			if ask() > 0 {
				t.Fatal("it told of a state that was not on disk")
			}
		}
		disk.syncEnd <- nil
		if first, second := <-answers, <-answers; first.Transferring || second.StateDigest != j.Info().StateDigest {
			t.Fatalf("it said %+v and %+v", first, second)
		}
		if synctest.Wait(); ask() != 1 {
			t.Fatal("a state that is on disk needed another sync")
		}
	})
}

func TestReadyOnlyOnceFetchedStateIsOnDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j, running, disk := startJoiner(t)
		go running.sample()
		later := func() error {
			time.Sleep(4 * sampleInterval)
			synctest.Wait()
			return running.monitor.ready()
		}
		wantReason(t, later(), "fetching its state")
		j.installed.Store(true)
		wantReason(t, later(), "fetching its state")
		disk.syncEnd <- nil
		wantReason(t, later(), "")
	})
}
