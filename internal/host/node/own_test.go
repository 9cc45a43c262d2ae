package node

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const largeResult = 1 << 20

// tally is count, with an event for each step, a query, and a command that has a large result.
func tally(tx *state.Tx, command []byte) ([]byte, error) {
	switch string(command) {
	case "get":
		value, _ := tx.Get([]byte("n"))
		return value, nil
	case "large":
		return make([]byte, largeResult), nil
	}
	value, err := count(tx, command)
	if tx.CanEmit() {
		tx.Emit("count", value)
	}
	return value, err
}

func ownClient(n *Node) *client.Client { return n.Client().(*client.Client) }

func readCount(ctx context.Context, n *Node, level wire.Level, stale bool) (counted int, err error) {
	err = n.Read(ctx, level, stale, func(tx *state.Tx) error {
		value, _ := tx.Get([]byte("n"))
		counted, _ = strconv.Atoi(string(value)) // absent is 0
		return nil
	})
	return counted, err
}

// wantFresh runs a command at each level through another client, and requires the nodes to read it.
func (f *fleet) wantFresh(nodes ...*Node) {
	f.t.Helper()
	for _, level := range []wire.Level{wire.Hybrid, wire.Final} {
		_, err := f.client.Do(f.ctx, []byte("count"), level)
		must(f.t, err)
		f.counted++
		for i, n := range nodes {
			if got, err := readCount(f.ctx, n, level, false); err != nil || got != f.counted {
				f.t.Fatalf("node %d of the list read %d at %v, want %d: %v", i, got, level, f.counted, err)
			}
		}
	}
}

func (f *fleet) wantQuery(n *Node, level client.Level) {
	f.t.Helper()
	if got, err := ownClient(n).Query(f.ctx, []byte("get"), level); err != nil || string(got) != strconv.Itoa(f.counted) {
		f.t.Fatalf("a query at %v gave %q, want %d: %v", level, got, f.counted, err)
	}
}

// wantOwnClient requires a node's client to run a command, and to see it in a query and as an event.
func (f *fleet) wantOwnClient(n *Node) {
	f.t.Helper()
	f.counted++
	want := strconv.Itoa(f.counted)
	if got, err := ownClient(n).Do(f.ctx, []byte("count"), client.BFT); err != nil || string(got) != want {
		f.t.Fatalf("a command gave %q, want %s: %v", got, want, err)
	}
	f.wantQuery(n, client.BFT)
	for event, err := range ownClient(n).Events(f.ctx, uint64(f.counted)) {
		if err != nil || event.Topic != "count" || string(event.Data) != want {
			f.t.Fatalf("got the event %+v, want %s: %v", event, want, err)
		}
		break
	}
}

// holdRead starts a read that waits inside its function. finish lets it go on, and returns what it saw.
func (f *fleet) holdRead(n *Node) (finish func() (string, error)) {
	inside, resume, outcome := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	var value []byte
	go func() {
		outcome <- n.Read(f.ctx, wire.Final, false, func(tx *state.Tx) error {
			close(inside)
			<-resume
			value, _ = tx.Get([]byte("n"))
			return nil
		})
	}()
	select {
	case <-inside:
	case err := <-outcome:
		f.t.Fatalf("the read did not begin: %v", err)
	}
	return func() (string, error) {
		close(resume)
		err := <-outcome
		return string(value), err
	}
}

// newOwnFleet starts four replicas, of which only replica 1 has a client of its own.
func newOwnFleet(t *testing.T, rules cluster.Rules) *fleet {
	f := newFleetUnder(t, 4, rules)
	f.app = tally
	f.start(0, 2, 3)
	f.clientDir = clusterdir.ClientDir(f.dir)
	f.start(1)
	f.clientDir = ""
	return f
}

func TestOwnReadsAsReplicasStop(t *testing.T) {
	t.Parallel()
	f := newOwnFleet(t, cluster.Rules{})
	with, without := f.nodes[1], f.nodes[2] // the second cannot use the log
	f.wantFresh(with, without)
	f.wantOwnClient(with)
	f.awaitSeries(2, "own_reads_total 2")

	err := with.Read(f.ctx, wire.Final, false, func(tx *state.Tx) error { tx.Set([]byte("n"), nil); return nil })
	if !errors.Is(err, state.ErrReadOnly) {
		t.Fatalf("a write gave %v", err)
	}

	finish, before := f.holdRead(with), f.counted
	f.wantOwnClient(with)
	if saw, err := finish(); err != nil || saw != strconv.Itoa(before) {
		t.Fatalf("a slow reader saw %q, want %d: %v", saw, before, err)
	}

	// A client that has had to retry asks the members for a while, so a busy machine may need more tries.
	eventually(t, "a large result arrives without crossing the network", func() bool {
		received := f.received.Load()
		result, err := ownClient(with).Do(f.ctx, []byte("large"), client.BFT)
		must(t, errors.Join(err, f.step())) // the step gives the members time to answer
		return len(result) == largeResult && f.received.Load()-received < largeResult
	})

	f.stop(3)
	f.wantFresh(with, without)

	finish = f.holdRead(without)
	f.stop(0, 2)
	_, afterStop := readCount(f.ctx, without, wire.Final, true)
	if _, err := finish(); !errors.Is(err, client.ErrClosed) || !errors.Is(afterStop, client.ErrClosed) {
		t.Fatalf("reads of a node that has stopped gave %v and %v", err, afterStop)
	}

	if got, err := readCount(f.ctx, with, wire.Final, true); err != nil || got != f.counted {
		t.Fatalf("a stale read gave %d, want %d: %v", got, f.counted, err)
	}
	f.wantQuery(with, client.Stale)
	ctx, cancel := context.WithCancel(f.ctx)
	outcome := make(chan error, 1)
	fallbacks := f.series(1, "own_read_fallbacks_total")
	go func() { _, err := readCount(ctx, with, wire.Hybrid, false); outcome <- err }()
	eventually(t, "the read turns to the log", func() bool { return f.series(1, "own_read_fallbacks_total") != fallbacks })
	if cancel(); !errors.Is(<-outcome, context.Canceled) {
		t.Fatal("a read with no quorum did not wait")
	}
}

func TestOwnReadsGoOnUntilTheNodeLeaves(t *testing.T) {
	t.Parallel()
	f := newOwnFleet(t, cluster.Rules{})
	must(t, f.step())
	ctx, cancel := context.WithCancel(f.ctx)
	var readers sync.WaitGroup
	defer readers.Wait()
	defer cancel()
	for _, n := range []*Node{f.nodes[1], f.nodes[2]} {
		readers.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
				if got, err := readCount(ctx, n, wire.Final, false); ctx.Err() == nil && (err != nil || got < 1) {
					t.Errorf("a read during a change gave %d: %v", got, err)
					return
				}
			}
		})
	}
	f.change(f.rotate(0))
	f.wantFresh(f.nodes[1], f.nodes[2])
	f.wantOwnClient(f.nodes[1])
	cancel()
	readers.Wait()

	f.change(func(next *cluster.Config) { next.Replicas = slices.Delete(next.Replicas, 1, 2) })
	f.awaitLog(1, "has left the cluster")
	_, err := readCount(f.ctx, f.nodes[1], wire.Final, false)
	wantReason(t, err, "not a member of configuration 2")
	f.wantOwnClient(f.nodes[1])
}

func TestOwnReadsUseTheLogUnderTheFirstEngine(t *testing.T) {
	t.Parallel()
	f := newFleetUnder(t, 1, cluster.FirstRules)
	f.app = tally
	f.start(0)
	if _, err := readCount(f.ctx, f.nodes[0], wire.Final, false); !errors.Is(err, client.ErrNotUpgraded) {
		t.Fatalf("a node with no client gave %v", err)
	}
	f.stop(0)
	f.clientDir = clusterdir.ClientDir(newFleet(t, 1).dir)
	wantReason(t, f.tryStart(0), "is of another cluster")
	f.clientDir = clusterdir.ClientDir(f.dir)
	f.start(0)
	f.wantFresh(f.nodes[0])
	f.wantQuery(f.nodes[0], client.BFT)
	f.awaitSeries(0, "own_reads_total 3", "own_read_fallbacks_total "+some)

	_, err := f.tryObserve(f.clientDir, t.TempDir())
	if wantReason(t, err, "duobft upgrade"); !errors.Is(err, client.ErrNotUpgraded) {
		t.Fatalf("an observer gave %v", err)
	}
}
