package clientcore

import (
	"context"
	"encoding/binary"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// query is a query in flight. Client.mu guards it.
type query struct {
	answer
	own bool // the answer came from the own node
}

// Query runs the application read-only at a level, which is wire.Hybrid or wire.Final. With stale, a
// node's own client reads that node's state as it is.
func (c *Client) Query(ctx context.Context, command []byte, level wire.Level, stale bool) ([]byte, error) {
	body := state.AppQuery(command)
	if over := len(body) - wire.MaxQuery; over > 0 {
		return nil, fmt.Errorf("%w: the query has %d bytes and the limit is %d", ErrTooLarge, len(command), len(command)-over)
	}
	if c.options.Node != nil {
		return c.queryOwn(ctx, body, level, stale)
	}
	result, _ := c.ask(ctx, body, level, (*caller.Caller).SubmitQuery)
	return result.Value, result.Err
}

// NextEvent returns the position that the next event will have.
func (c *Client) NextEvent(ctx context.Context) (uint64, error) {
	var result Result
	if c.options.Node != nil && c.hasQueries() {
		result.Value, result.Err = c.queryOwn(ctx, state.NextEventQuery(), wire.Final, false)
	} else {
		result, _ = c.ask(ctx, state.NextEventQuery(), wire.Final, (*caller.Caller).SubmitQuery)
	}
	if result.Err != nil {
		return 0, result.Err
	}
	if len(result.Value) != 8 {
		return 0, fmt.Errorf("the replicas gave %d bytes for the position of the next event, and not 8", len(result.Value))
	}
	return binary.BigEndian.Uint64(result.Value), nil
}

func (c *Client) hasQueries() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.caller.Config.HasQueries()
}

// submitQuery is one of the caller's two ways to start a query.
type submitQuery func(c *caller.Caller, body []byte, level wire.Level) (id uint64, ok bool)

// ask puts a query to the cluster. It also reports whether the own node gave the answer.
func (c *Client) ask(ctx context.Context, body []byte, level wire.Level, submit submitQuery) (_ Result, own bool) {
	if ctx.Err() != nil {
		return Result{Err: c.queryQueue.notSent(ctx)}, false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	var id uint64
	err := c.admit(ctx, &c.queryQueue, func() (ok bool) {
		id, ok = submit(c.caller, body, level)
		return ok
	})
	if err != nil {
		return Result{Err: err}, false
	}
	q := &query{}
	c.queries[id] = q
	if len(c.queries) == 1 && c.waking == 0 { // no other query is likely to share its message
		c.flushAndUnlock()
		c.mu.Lock()
	} else {
		c.sendSoon()
	}
	if !q.settled && !c.await(ctx, &q.answer) {
		c.caller.AbandonQuery(id)
		delete(c.queries, id)
		signal(c.wake) // there is room again
		return Result{Err: ReadTimedOut(ctx, c.describeLinks())}, false
	}
	return q.Result, q.own
}

func (c *Client) deliverAnswer(a *caller.Answer) {
	q := c.queries[a.ID]
	if q == nil {
		return // abandoned since the answer was made
	}
	delete(c.queries, a.ID)
	if q.own = a.Own; a.TooOld {
		c.settle(&q.answer, Result{Err: ErrNotUpgraded})
	} else {
		c.settle(&q.answer, resultOf(&a.Result))
	}
}
