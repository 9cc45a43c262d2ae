package node

import (
	"context"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"
)

// inputOverhead is added to the size of each input, so that a bound on bytes also bounds their
// number.
const inputOverhead = 1 << 10

// fairQueue holds inputs in one queue for each source, and serves the queues in turn. A source
// whose queue is full waits, so it cannot starve the others.
type fairQueue[S comparable, T any] struct {
	queues      map[S]*sourceQueue[T] // fixed at the start
	sourceBytes int
	room        *semaphore.Weighted
	// wake is signalled whenever there is something to serve.
	wake chan<- struct{}

	mu      sync.Mutex
	waiting fifo[*sourceQueue[T]] // the queues that are not empty
}

type sourceQueue[T any] struct {
	room    *semaphore.Weighted
	entries fifo[entry[T]]
}

type entry[T any] struct {
	input T
	cost  int64
}

func newFairQueue[S comparable, T any](sources []S, sourceBytes, totalBytes int, wake chan<- struct{}) *fairQueue[S, T] {
	q := &fairQueue[S, T]{queues: map[S]*sourceQueue[T]{}, sourceBytes: sourceBytes, room: semaphore.NewWeighted(int64(totalBytes)), wake: wake}
	for _, source := range sources {
		q.queues[source] = &sourceQueue[T]{room: semaphore.NewWeighted(int64(sourceBytes))}
	}
	return q
}

// put waits for room. An input larger than its source's bound waits until that queue is empty.
func (q *fairQueue[S, T]) put(ctx context.Context, source S, input T, size int) error {
	s, cost := q.queues[source], int64(min(size+inputOverhead, q.sourceBytes))
	if err := s.room.Acquire(ctx, cost); err != nil {
		return err
	}
	if err := q.room.Acquire(ctx, cost); err != nil {
		s.room.Release(cost)
		return err
	}
	q.add(s, entry[T]{input, cost})
	return nil
}

// offer is like put, but drops the input instead of waiting.
func (q *fairQueue[S, T]) offer(source S, input T, size int) {
	s, cost := q.queues[source], int64(min(size+inputOverhead, q.sourceBytes))
	if !s.room.TryAcquire(cost) {
		return
	}
	if !q.room.TryAcquire(cost) {
		s.room.Release(cost)
		return
	}
	q.add(s, entry[T]{input, cost})
}

// putNow ignores the bounds. It is for an input that follows from an earlier put, as a Detach
// follows an Attach.
func (q *fairQueue[S, T]) putNow(source S, input T) { q.add(q.queues[source], entry[T]{input: input}) }

func (q *fairQueue[S, T]) add(s *sourceQueue[T], e entry[T]) {
	q.mu.Lock()
	if s.entries.len() == 0 {
		q.waiting.push(s)
	}
	s.entries.push(e)
	q.mu.Unlock()
	signal(q.wake)
}

func (q *fairQueue[S, T]) empty() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.waiting.len() == 0
}

func (q *fairQueue[S, T]) next() (*sourceQueue[T], entry[T]) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.waiting.len() == 0 {
		return nil, entry[T]{}
	}
	s := q.waiting.pop()
	e := s.entries.pop()
	if s.entries.len() > 0 {
		q.waiting.push(s)
	}
	return s, e
}

// serve handles inputs until none is left, or it reaches either limit.
func (q *fairQueue[S, T]) serve(inputs int, bytes int64, handle func(T)) {
	for ; inputs > 0 && bytes > 0; inputs-- {
		s, e := q.next()
		if s == nil {
			return
		}
		handle(e.input)
		q.room.Release(e.cost)
		s.room.Release(e.cost)
		bytes -= e.cost
	}
	signal(q.wake)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// fifo is a queue that reuses its memory.
type fifo[T any] struct {
	items []T
	head  int
}

func (f *fifo[T]) len() int    { return len(f.items) - f.head }
func (f *fifo[T]) push(item T) { f.items = append(f.items, item) }

func (f *fifo[T]) pop() (item T) {
	item, f.items[f.head] = f.items[f.head], item
	if f.head++; f.head >= f.len() {
		f.items, f.head = slices.Delete(f.items, 0, f.head), 0
	}
	return item
}
