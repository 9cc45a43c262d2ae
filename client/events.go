package client

import (
	"context"
	"iter"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// Event is something that a command emitted, and that is final.
type Event struct {
	// Position numbers the cluster's events from 1, without gaps.
	Position uint64
	Topic    string
	Data     []byte
}

// NextEvent returns the position that the next event will have. It is linearizable, so every command
// that was answered before the call has its events at lower positions.
func (c *Client) NextEvent(ctx context.Context) (uint64, error) {
	position, err := c.core.NextEvent(ctx)
	return position, publicError(err)
}

// Events yields the events from a position on, each exactly once and in order. If from is 0, it starts
// at what [Client.NextEvent] returns when the loop begins. It waits for new events, also through
// outages and changes of members. A slow loop holds up nothing else.
//
// The sequence ends after its first error. That is ctx's error, [ErrEventsDropped], [ErrNotUpgraded],
// [ErrNotAuthorized] or [ErrClosed], or says that the client has too many such loops. To resume, call
// Events with the position after the last that you handled.
func (c *Client) Events(ctx context.Context, from uint64) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		err := c.core.Events(ctx, from, func(position uint64, e wire.Event) bool {
			return yield(Event{Position: position, Topic: e.Topic, Data: e.Data}, nil)
		})
		if err != nil {
			yield(Event{}, publicError(err))
		}
	}
}
