package clientcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Call is a submitted command. It is safe for concurrent use.
type Call struct {
	client   *Client
	sequence uint64
	command  []byte

	// The rest is guarded by client.mu.
	early, final  answer
	earlyReturned bool        // a Wait has returned the early answer
	unwatch       func() bool // stops watching Submit's context
	// proof is the final event, if it has a receipt. It does not change once final is settled.
	proof *caller.Event
}

// Do runs a command once, and returns its result at a level, which is wire.Hybrid or wire.Final. If
// ctx ends first, the client stops sending the command.
func (c *Client) Do(ctx context.Context, command []byte, level wire.Level) ([]byte, error) {
	early := level == wire.Hybrid || c.protocol == cluster.MinBFT
	_, value, err := c.do(ctx, wire.Command{Early: early, Patient: early, Body: command}, level)
	return value, err
}

// do submits a command and waits for it. The Call is nil if no answer came in time.
func (c *Client) do(ctx context.Context, command wire.Command, level wire.Level) (*Call, []byte, error) {
	call, err := c.submit(ctx, command)
	if err != nil {
		return nil, nil, err
	}
	value, err := call.Wait(ctx, level)
	if errors.Is(err, ErrOutcomeUnknown) {
		call.abandon(ctx)
		return nil, nil, err
	}
	return call, value, err
}

// Submit starts a command. It blocks only while too many commands are in flight. If ctx ends before
// the first answer, the client stops sending the command. After that answer, ctx has no effect.
func (c *Client) Submit(ctx context.Context, command []byte) (*Call, error) {
	call, err := c.submit(ctx, wire.Command{Early: true, Body: command})
	if err != nil || ctx.Done() == nil {
		return call, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !call.early.settled {
		call.unwatch = context.AfterFunc(ctx, func() { call.abandon(ctx) })
	}
	return call, nil
}

// Wait returns the command's result at a level, which is wire.Hybrid or wire.Final. If ctx ends
// first, the command stays in flight, and Wait can be called again.
func (call *Call) Wait(ctx context.Context, level wire.Level) ([]byte, error) {
	c := call.client
	s := &call.final
	if level == wire.Hybrid {
		s = &call.early
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !s.settled && !c.await(ctx, s) {
		return nil, c.timedOut(ctx)
	}
	if s == &call.early {
		call.earlyReturned = true
	}
	return s.Value, s.Err
}

func (c *Client) submit(ctx context.Context, command wire.Command) (*Call, error) {
	if len(command.Body) > wire.MaxCommand {
		return nil, fmt.Errorf("%w: it has %d bytes and the limit is %d; split it up", ErrTooLarge, len(command.Body), wire.MaxCommand)
	}
	if ctx.Err() != nil {
		return nil, c.commandQueue.notSent(ctx)
	}
	command.Body = bytes.Clone(command.Body)
	call := &Call{client: c, command: command.Body}
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.admit(ctx, &c.commandQueue, func() (ok bool) {
		call.sequence, ok = c.caller.SubmitCommand(command)
		return ok
	})
	if err != nil {
		return nil, err
	}
	c.calls[call.sequence] = call
	c.sendSoon()
	return call, nil
}

// abandon gives up on a command that has had no answer.
func (call *Call) abandon(ctx context.Context) {
	c := call.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if !call.early.settled {
		c.caller.Abandon(call.sequence)
		c.finish(call, Result{Err: c.timedOut(ctx)})
		signal(c.wake) // there is room again
	}
}

// settleCall gives one of a call's answers its result. c.mu is held.
func (c *Client) settleCall(call *Call, s *answer, result Result) {
	c.settle(s, result)
	if call.unwatch != nil {
		call.unwatch()
		call.unwatch = nil
	}
}

// finish ends a call, and keeps its early answer if it has one. c.mu is held.
func (c *Client) finish(call *Call, result Result) {
	if !call.early.settled {
		c.settleCall(call, &call.early, result)
	}
	c.settleCall(call, &call.final, result)
	call.command = nil
	delete(c.calls, call.sequence)
}
