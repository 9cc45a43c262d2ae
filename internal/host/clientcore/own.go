package clientcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// statePause is the wait before a read tries again a node that had no fresh state. Each try may write
// a block.
const statePause = 100 * time.Millisecond

var (
	// ErrUseLog is how a [Node] says that it cannot give the state that was asked for.
	ErrUseLog = errors.New("the node cannot tell that its state is fresh")
	// ErrNoState means that the own node has no state to read, even after a barrier.
	ErrNoState = errors.New("the node has no state to read: it is catching up, or repairing its state")
	// ErrNotMember is how a [Node] says that it has no state in this configuration, so that a barrier is of no use.
	ErrNotMember = errors.New("this replica is not a member")
)

// Node is the node in this process whose word a client takes.
type Node interface {
	// Attach is called once, by Open. The node calls receive with each Output.Own that it releases, and
	// restarted after each new core. Neither blocks for long.
	Attach(route wire.Route, receive func([]wire.ToClient), restarted func())
	// Submit never blocks, and may drop the message. It must not call the client.
	Submit(m wire.ToReplica)
	// View calls use with a state that is fresh for the level or, if stale, with the state as it is.
	// [ErrUseLog] says that the node could not.
	View(ctx context.Context, level wire.Level, stale bool, use func(*state.View) error) error
}

func (c *Client) receiveOwn(messages []wire.ToClient) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tick()
	for _, m := range messages {
		c.caller.ReceiveOwn(m)
	}
	signal(c.wake)
}

func (c *Client) ownRestarted() {
	c.ownCores.Add(1)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tick()
	c.caller.OwnRestarted()
	signal(c.wake)
}

// View calls use once, with the own node's state: fresh for the level or, if stale, as it is. It waits
// for a fresh state until ctx ends, and returns [ErrNoState] only if stale. The client must have a Node.
func (c *Client) View(ctx context.Context, level wire.Level, stale bool, use func(*state.View) error) error {
	for {
		if done, err := c.tryView(ctx, level, stale, use); done {
			return err
		}
		if stale {
			return ErrNoState
		}
		if err := awaitState(ctx); err != nil {
			return err
		}
	}
}

func awaitState(ctx context.Context) error {
	select {
	case <-time.After(statePause):
		return nil
	case <-ctx.Done():
		return ReadTimedOut(ctx, ErrNoState.Error())
	}
}

// tryView is one attempt of View. It is not done if the node has no state to give.
func (c *Client) tryView(ctx context.Context, level wire.Level, stale bool, use func(*state.View) error) (done bool, _ error) {
	if done, err := c.nodeView(ctx, level, stale, use); done || stale {
		return done, err
	}
	// Once the node has answered a later command, its state holds every earlier one. Only the answer's
	// source matters, as the first rules refuse this command. An answer from the members shows nothing
	// about the node.
	core := c.ownCores.Load()
	result, own := c.ask(ctx, state.NextEventQuery(), level, (*caller.Caller).LogQuery)
	if _, refused := errors.AsType[*AppError](result.Err); result.Err != nil && !refused {
		return true, result.Err
	}
	if !own {
		return false, nil
	}
	replaced := false
	done, err := c.nodeView(ctx, level, true, func(view *state.View) error {
		// A new core starts from final state, and so may lack what the one that answered had run.
		if replaced = c.ownCores.Load() != core; replaced {
			return nil
		}
		return use(view)
	})
	return done && !replaced, err
}

// nodeView is Node.View, with the errors of the node told apart from those of use.
func (c *Client) nodeView(ctx context.Context, level wire.Level, stale bool, use func(*state.View) error) (done bool, _ error) {
	used := false
	err := c.options.Node.View(ctx, level, stale, func(view *state.View) error {
		used = true
		return use(view)
	})
	switch {
	case used:
	case errors.Is(err, ErrUseLog):
		return false, nil
	case ctx.Err() != nil && errors.Is(err, ctx.Err()):
		c.mu.Lock()
		defer c.mu.Unlock()
		err = ReadTimedOut(ctx, c.describeLinks())
	}
	return true, err
}

// queryOwn runs a query on the own node's state, or asks the cluster if the node has none to give.
func (c *Client) queryOwn(ctx context.Context, body []byte, level wire.Level, stale bool) ([]byte, error) {
	if ctx.Err() != nil {
		return nil, c.queryQueue.notSent(ctx)
	}
	for {
		c.mu.Lock()
		name, failure := c.name, c.failure
		c.mu.Unlock()
		if failure != nil {
			return nil, failure
		}
		var result Result
		if name != "" { // or the members will say what has become of the key
			done, err := c.tryView(ctx, level, stale, func(view *state.View) error {
				r, err := view.Query(name, body)
				if err != nil {
					return fmt.Errorf("the node cannot read its state: %w", err)
				}
				r.Value = bytes.Clone(r.Value) // the state may hold the same bytes
				result = resultOf(&r)
				return result.Err
			})
			if done && !errors.Is(err, ErrNotMember) {
				return result.Value, err
			}
		}
		if result, _ = c.ask(ctx, body, level, (*caller.Caller).SubmitQuery); !errors.Is(result.Err, ErrNotUpgraded) {
			return result.Value, result.Err
		}
		if err := awaitState(ctx); err != nil { // under the first rules, only the node can answer
			return nil, err
		}
	}
}
