package clientcore

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Package client exports these same values, and documents them.
var (
	ErrOutcomeUnknown  = errors.New("the outcome is unknown")
	ErrTooLarge        = errors.New("the command is too large")
	ErrExpired         = errors.New("the command's session has expired: it will not run now, but may have run before")
	ErrResultForgotten = errors.New("the command ran, but the cluster no longer keeps its result")
	ErrNotAuthorized   = errors.New("the client is not authorized")
	ErrClosed          = errors.New("the client is closed")
	ErrEventsDropped   = errors.New("the cluster no longer keeps these events")
	ErrNotUpgraded     = errors.New("the cluster's rules have no queries or events yet; run `duobft upgrade`")
)

// ErrOldBuild is in a Survey for a replica whose build cannot run the rules in force. The client takes
// no answers from it.
var ErrOldBuild = transport.ErrOldBuild

var (
	errConnecting = errors.New("still connecting")
	errUndone     = errors.New("a hybrid answer was undone")
)

// AppError is the refusal of a command by the application or, for a system command, by the
// replicas.
type AppError struct{ Message string }

// Error returns the application's message unchanged.
func (e *AppError) Error() string { return e.Message }

// Result is the value or the error that a command ended with.
type Result struct {
	Value []byte
	Err   error
}

func resultOf(r *wire.Result) Result {
	switch r.Outcome {
	case wire.OK:
		return Result{Value: r.Value}
	case wire.Failed:
		return Result{Err: &AppError{Message: string(r.Value)}}
	case wire.Expired:
		return Result{Err: ErrExpired}
	case wire.Forgotten:
		return Result{Err: ErrResultForgotten}
	default:
		return Result{Err: fmt.Errorf("%w: the replicas' cluster file does not list its key", ErrNotAuthorized)}
	}
}

// timedOut explains a wait for a command that ctx ended. c.mu is held.
func (c *Client) timedOut(ctx context.Context) error {
	return fmt.Errorf("no answer from a quorum (%w), so %w: the command may or may not run; %s", ctx.Err(), ErrOutcomeUnknown, c.describeLinks())
}

// ReadTimedOut explains a read that ctx ended. The error matches ctx's, and also [ErrOutcomeUnknown],
// as it did when every read was a command. Its text leaves that out, because a read changes nothing.
func ReadTimedOut(ctx context.Context, detail string) error {
	return unansweredError{fmt.Errorf("no quorum answered the read (%w); %s", ctx.Err(), detail)}
}

// ReadCutShort is like ReadTimedOut for a read that is already running. It is nil until ctx ends.
func ReadCutShort(ctx context.Context) error {
	if ctx.Err() == nil {
		return nil
	}
	return unansweredError{fmt.Errorf("the read was cut short: %w", ctx.Err())}
}

type unansweredError struct{ error }

func (e unansweredError) Unwrap() []error { return []error{e.error, ErrOutcomeUnknown} }

// describeLinks says which replicas cannot be reached. c.mu is held.
func (c *Client) describeLinks() string {
	var unreachable []string
	config := c.caller.Config
	for i, err := range c.down {
		if err != nil {
			unreachable = append(unreachable, fmt.Sprintf("replica %d at %s", config.Replicas[i].ID, config.Replicas[i].Address))
		}
	}
	if unreachable == nil {
		return "every replica is reachable"
	}
	return fmt.Sprintf("%d of %d replicas must be up; unreachable: %s", config.Quorum(), config.N(), strings.Join(unreachable, ", "))
}
