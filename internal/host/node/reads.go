package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// maxReads bounds the reads that wait for a state or run on one. Further ones wait for their turn.
const maxReads = 1 << 14

// readCore is what a node's own reads need of a core.
type readCore interface {
	BeginRead(level wire.Level) uint64
	View(level wire.Level) *state.View
}

// reads holds a node's own reads until the core has a state for them. It lasts across epochs. A
// reader wakes the loop, is handed a View when the outbox would release a message about that state,
// and reads it on its own goroutine.
type reads struct {
	room chan struct{}
	// stopped ends with the node.
	stopped context.Context

	mu sync.Mutex
	// wake is that of the running loop, if there is one.
	wake chan<- struct{}
	// refusal is why the node has no state to read in this epoch, or nil.
	refusal error
	// A new read may join only a batch that is still waiting. One that has begun may have
	// asked the members before the read began.
	waiting, begun []*readBatch
	// staleTickets numbers the batches of stale reads, which the core does not.
	staleTickets uint64
	// verdicts wait in order for the outbox.
	verdicts []verdict
}

// readKind is what a read asks for.
type readKind struct {
	level wire.Level
	stale bool
}

// readBatch is the reads that share one ticket.
type readBatch struct {
	readKind
	ticket  uint64
	readers int
	// done is closed once either view or err is set.
	done chan struct{}
	view *sharedView
	err  error
}

// verdict ends the reads of a kind whose tickets are at most through. view is nil if the core has none.
type verdict struct {
	readKind
	through uint64
	view    *sharedView
}

// sharedView is released by the last of its holders.
type sharedView struct {
	*state.View
	holders atomic.Int64
}

// share returns nil for nil. Otherwise its caller is the first holder.
func share(view *state.View) *sharedView {
	if view == nil {
		return nil
	}
	s := &sharedView{View: view}
	s.holders.Store(1)
	return s
}

func (s *sharedView) release() {
	if s != nil && s.holders.Add(-1) == 0 {
		s.Release()
	}
}

func newReads(stopped context.Context) *reads {
	return &reads{room: make(chan struct{}, maxReads), stopped: stopped}
}

// view calls use with a state of the given kind. It returns clientcore.ErrUseLog if the core had none.
func (q *reads) view(ctx context.Context, kind readKind, use func(*state.View) error) error {
	if err := q.interruption(ctx); err != nil {
		return err
	}
	select {
	case q.room <- struct{}{}:
		defer func() { <-q.room }()
	case <-ctx.Done():
		return ctx.Err()
	case <-q.stopped.Done():
		return q.interruption(ctx)
	}
	b, err := q.join(kind)
	if err != nil {
		return err
	}
	select {
	case <-b.done:
	case <-ctx.Done():
	case <-q.stopped.Done():
	}
	if !ended(b.done) && q.leave(b) {
		return q.interruption(ctx)
	}
	if b.err != nil {
		return b.err
	}
	defer b.view.release()
	if err = use(b.view.View); errors.Is(err, pebblestore.ErrClosed) {
		return q.stoppedError()
	}
	return err
}

// interruption says why a read cannot wait, or is nil.
func (q *reads) interruption(ctx context.Context) error {
	if q.stopped.Err() != nil {
		return q.stoppedError()
	}
	return ctx.Err()
}

func (q *reads) stoppedError() error { return stoppedError{context.Cause(q.stopped)} }

// stoppedError ends a read on a node that has stopped. It matches ErrClosed, as the errors of the
// node's own client then do.
type stoppedError struct{ cause error }

func (e stoppedError) Error() string { return "cannot read: " + e.cause.Error() }

func (stoppedError) Is(target error) bool { return target == clientcore.ErrClosed }

func (q *reads) join(kind readKind) (*readBatch, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.refusal != nil {
		return nil, q.refusal
	}
	for _, b := range q.waiting {
		if b.readKind == kind {
			b.readers++
			return b, nil
		}
	}
	b := &readBatch{readKind: kind, readers: 1, done: make(chan struct{})}
	q.waiting = append(q.waiting, b)
	signal(q.wake)
	return b, nil
}

// leave takes a reader out of its batch, and reports false if it is too late for that.
func (q *reads) leave(b *readBatch) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if ended(b.done) {
		return false
	}
	if b.readers--; b.readers == 0 {
		same := func(other *readBatch) bool { return other == b }
		q.waiting, q.begun = slices.DeleteFunc(q.waiting, same), slices.DeleteFunc(q.begun, same)
	}
	return true
}

// finish wakes a batch's readers, each of which then holds the view. reads.mu is held.
func (b *readBatch) finish(view *sharedView) {
	if view == nil {
		b.fail(clientcore.ErrUseLog)
		return
	}
	b.view = view
	view.holders.Add(int64(b.readers))
	close(b.done)
}

func (b *readBatch) fail(err error) {
	b.err = err
	close(b.done)
}

// resume is called before the loop of a new core starts. The last core's tickets mean nothing to it,
// so their reads begin again.
func (q *reads) resume(wake chan<- struct{}) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.wake, q.refusal = wake, nil
	q.forgetCore()
}

// refuse fails every read until the next resume.
func (q *reads) refuse(refusal error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.forgetCore()
	for _, b := range q.waiting {
		b.fail(refusal)
	}
	q.wake, q.refusal, q.waiting = nil, refusal, nil
}

func (q *reads) forgetCore() {
	for _, v := range q.verdicts {
		v.view.release()
	}
	q.waiting, q.begun, q.verdicts = append(q.begun, q.waiting...), nil, nil
}

// begin gives the core the reads that wait, other than stale ones. The loop calls it before a Drain.
func (q *reads) begin(r readCore) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.start(false, func(b *readBatch) uint64 { return r.BeginRead(b.level) })
}

// start gives tickets to the waiting batches that are stale, or to the others. q.mu is held.
func (q *reads) start(stale bool, ticket func(*readBatch) uint64) {
	q.waiting = slices.DeleteFunc(q.waiting, func(b *readBatch) bool {
		if b.stale == stale {
			b.ticket = ticket(b)
			q.begun = append(q.begun, b)
		}
		return b.stale == stale
	})
}

// decide takes the reads that an Output has ended, and a View for the stale reads that wait. The loop
// calls it after each Drain, and has the outbox make the calls that it returns after that Output.
func (q *reads) decide(r readCore, ended []replica.Readable) (calls []func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	add := func(v verdict) { q.verdicts, calls = append(q.verdicts, v), append(calls, q.settle) }
	for _, readable := range ended {
		add(verdict{readKind{level: readable.Level}, readable.Through, share(readable.View)})
	}
	q.start(true, func(b *readBatch) uint64 {
		q.staleTickets++
		add(verdict{b.readKind, q.staleTickets, share(r.View(b.level))})
		return q.staleTickets
	})
	return calls
}

// settle wakes the readers of the oldest verdict.
func (q *reads) settle() {
	q.mu.Lock()
	v := q.verdicts[0]
	q.verdicts = slices.Delete(q.verdicts, 0, 1)
	q.begun = slices.DeleteFunc(q.begun, func(b *readBatch) bool {
		covered := b.readKind == v.readKind && b.ticket <= v.through
		if covered {
			b.finish(v.view)
		}
		return covered
	})
	q.mu.Unlock()
	v.view.release()
}
