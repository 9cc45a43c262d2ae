package clientcore

import (
	"context"
	"fmt"
)

// answer is the result of a query, or of a command at one level, with the goroutines that wait for it.
type answer struct {
	settled bool
	Result
	ready   chan struct{} // made by the first to wait
	waiters int
}

// await releases c.mu until the answer is settled or ctx ends. It reports whether the answer is
// settled.
func (c *Client) await(ctx context.Context, s *answer) bool {
	if s.ready == nil {
		s.ready = make(chan struct{})
	}
	s.waiters++
	c.mu.Unlock()
	select {
	case <-s.ready:
	case <-ctx.Done():
	}
	c.mu.Lock()
	s.waiters--
	if s.settled {
		if c.waking--; c.waking == 0 && c.unsent {
			signal(c.wake)
		}
	}
	return s.settled
}

// settle gives an answer its result, and wakes the goroutines that wait for it. c.mu is held.
func (c *Client) settle(s *answer, result Result) {
	s.settled, s.Result = true, result
	c.waking += s.waiters
	if s.ready != nil {
		close(s.ready)
	}
}

// queue is where commands, or queries, wait while the caller has no room for them. They take turns,
// so that small ones cannot starve a large one. The one that has the turn waits for a signal on room.
type queue struct {
	noun       string
	turn, room chan struct{}
	length     int
}

func newQueue(noun string) queue {
	return queue{noun: noun, turn: make(chan struct{}, 1), room: make(chan struct{}, 1)}
}

func (q *queue) notSent(ctx context.Context) error {
	return fmt.Errorf("the %s was not sent: %w", q.noun, ctx.Err())
}

// admit calls submit until that finds room. c.mu is held, and is released while it waits.
func (c *Client) admit(ctx context.Context, q *queue, submit func() bool) error {
	if q.length == 0 && c.failure == nil && submit() {
		return nil
	}
	q.length++
	defer func() { q.length-- }()
	c.mu.Unlock()
	select {
	case q.turn <- struct{}{}:
		defer func() { <-q.turn }()
	case <-ctx.Done():
	}
	c.mu.Lock()
	for ctx.Err() == nil {
		if c.failure != nil {
			return c.failure
		}
		if submit() {
			return nil
		}
		c.mu.Unlock()
		select {
		case <-q.room:
		case <-ctx.Done():
		}
		c.mu.Lock()
	}
	return q.notSent(ctx)
}

// offerRoom has the first of each queue try again. Both are told, because a query that goes through
// the log takes a command's place. c.mu is held.
func (c *Client) offerRoom() {
	for _, q := range [...]*queue{&c.commandQueue, &c.queryQueue} {
		if q.length > 0 {
			signal(q.room)
		}
	}
}
