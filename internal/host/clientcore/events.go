package clientcore

import (
	"context"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// subscription is one reader of events. The caller holds its events, and asks for more only when
// the reader has taken them, so a slow reader makes nothing grow.
type subscription struct {
	id    uint64
	ready chan struct{}
	ended error // guarded by Client.mu
}

// Events gives each final event from a position on to yield, until that returns false or there is an
// error. Position 0 stands for that of the next event.
func (c *Client) Events(ctx context.Context, from uint64, yield func(position uint64, e wire.Event) bool) (err error) {
	if from == 0 {
		if from, err = c.NextEvent(ctx); err != nil {
			return err
		}
	}
	s, err := c.subscribe(from)
	if err != nil {
		return err
	}
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.unsubscribe(s, ErrClosed)
	}()
	for next := from; ; {
		batch, err := c.poll(s)
		if err != nil {
			return err
		}
		for i, e := range batch.Events {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			position := batch.From + uint64(i)
			if next = position + 1; !yield(position, e) {
				return nil
			}
		}
		switch {
		case batch.TooOld:
			return ErrNotUpgraded
		case batch.Oldest > 0:
			return fmt.Errorf("%w: event %d is wanted, and the oldest that it has is %d", ErrEventsDropped, next, batch.Oldest)
		case len(batch.Events) > 0:
			continue
		}
		select {
		case <-s.ready:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *Client) subscribe(from uint64) (*subscription, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failure != nil {
		return nil, c.failure
	}
	c.tick()
	id, ok := c.caller.Subscribe(from)
	if !ok {
		return nil, fmt.Errorf("a client can follow events %d times at once; let readers share one loop, or open another client", caller.MaxSubscriptions)
	}
	s := &subscription{id: id, ready: make(chan struct{}, 1)}
	c.subscriptions[id] = s
	signal(c.wake)
	return s, nil
}

// poll takes the events that are ready, and asks the replicas for more.
func (c *Client) poll(s *subscription) (caller.Batch, error) {
	c.mu.Lock()
	if s.ended != nil {
		defer c.mu.Unlock()
		return caller.Batch{}, s.ended
	}
	c.tick()
	batch := c.caller.Poll(s.id)
	c.flushAndUnlock()
	return batch, nil
}

// unsubscribe ends a subscription, unless it has ended. c.mu is held.
func (c *Client) unsubscribe(s *subscription, cause error) {
	if s.ended == nil {
		s.ended = cause
		c.caller.Unsubscribe(s.id)
		delete(c.subscriptions, s.id)
		signal(s.ready)
	}
}
