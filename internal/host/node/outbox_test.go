package node

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// outboxRig is an outbox whose syncs end when the test says so.
type outboxRig struct {
	*outbox
	t       *testing.T
	syncEnd chan error
	stopped chan error

	mu       sync.Mutex
	released []int
}

func newOutboxRig(t *testing.T) *outboxRig {
	r := &outboxRig{t: t, syncEnd: make(chan error), stopped: make(chan error, 1)}
	r.outbox = newOutbox(r, func() error { return <-r.syncEnd })
	go func() { r.stopped <- r.run(t.Context()) }()
	return r
}

func (r *outboxRig) Send(to int, _ transport.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.released = append(r.released, to)
}

func (r *outboxRig) Broadcast(transport.Message) {}
func (r *outboxRig) Answer(wire.Route, []byte)   {}

func output(id int, sync bool) replica.Output {
	return replica.Output{Sync: sync, Sends: []replica.Send{{To: id, Envelope: wire.Envelope{Message: &wire.Fetch{}}}}}
}

func (r *outboxRig) drained(id int, sync bool) { must(r.t, r.put(r.t.Context(), output(id, sync))) }

func (r *outboxRig) expect(want ...int) {
	r.t.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.released, want) {
		r.t.Fatalf("released %v, want %v", r.released, want)
	}
}

func TestOutputsWaitForASyncThatBeganAfterThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newOutboxRig(t)
		r.drained(1, false)
		r.drained(2, true)
		r.expect(1)
		r.drained(3, false)
		r.drained(4, true)
		r.drained(5, false)
		r.drained(6, true)
		r.expect(1)
		r.syncEnd <- nil
		r.expect(1, 2, 3)
		r.syncEnd <- nil
		r.expect(1, 2, 3, 4, 5, 6)

		must(t, r.put(t.Context(), replica.Output{Sync: true}))
		r.drained(7, false)
		r.expect(1, 2, 3, 4, 5, 6)
		r.syncEnd <- nil
		r.expect(1, 2, 3, 4, 5, 6, 7)
	})
}

func TestNothingLeavesAfterAFailedSync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, failure := newOutboxRig(t), errors.New("no disk")
		r.drained(1, true)
		r.syncEnd <- failure
		if err := <-r.stopped; !errors.Is(err, failure) {
			t.Fatalf("got %v", err)
		}
		r.drained(2, false)
		r.expect()
	})
}

func TestStalledDiskHoldsBackTheLoop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, done := newOutboxRig(t), make(chan error, 1)
		go func() {
			var err error
			for i := 0; i <= outboxBytes/outputOverhead && err == nil; i++ {
				err = r.put(t.Context(), replica.Output{Sync: true})
			}
			done <- err
		}()
		synctest.Wait()
		if len(done) > 0 {
			t.Error("the outbox has no bound")
		}
		close(r.syncEnd)
		must(t, <-done)
	})
}

func TestOneEncodingServesEveryReceiver(t *testing.T) {
	e := wire.Envelope{Message: &wire.Fetch{Height: 1}}
	p := encodeOutput(replica.Output{Sends: []replica.Send{{To: 1, Envelope: e}, {To: 2, Envelope: e}, output(3, false).Sends[0]}})
	if &p.sends[0].message.Bytes[0] != &p.sends[1].message.Bytes[0] || slices.Equal(p.sends[1].message.Bytes, p.sends[2].message.Bytes) {
		t.Fatalf("encoded as %v", p.sends)
	}
}

func TestAsksAndTheLastWordWaitForTheSync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, flushed := newOutboxRig(t), make(chan error, 1)
		must(t, r.put(t.Context(), replica.Output{Sync: true, Asks: make([]usig.Request, 1)}))
		go func() { flushed <- r.flush(t.Context()) }()
		if synctest.Wait(); len(r.asks) > 0 || len(flushed) > 0 {
			t.Fatal("something went ahead of the sync")
		}
		r.syncEnd <- nil
		must(t, <-flushed)
		if len(r.asks) != 1 {
			t.Fatal("the batch was not released")
		}
	})
}
