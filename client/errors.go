package client

import (
	"errors"

	"github.com/duobft/duobft/internal/host/clientcore"
)

// Test for these errors with [errors.Is].
var (
	// ErrOutcomeUnknown means that no answer came. The command may have run, may run later, or may
	// never run. Submitting it again makes a second command. After a timeout, the error also matches
	// the context's error. A query that no quorum answers in time matches it too, though a query
	// changes nothing.
	ErrOutcomeUnknown = clientcore.ErrOutcomeUnknown
	// ErrTooLarge means that the command or query is larger than 2 MiB + 64 KiB. It was not sent.
	ErrTooLarge = clientcore.ErrTooLarge
	// ErrExpired means that the cluster has forgotten the command's session, because thousands of newer
	// sessions have used the same key. The command will not run from now on, but it may have run
	// before. You can go on using the client.
	ErrExpired = clientcore.ErrExpired
	// ErrResultForgotten means that the command ran once, but the cluster dropped its result before the
	// client received it.
	ErrResultForgotten = clientcore.ErrResultForgotten
	// ErrNotAuthorized means that the cluster does not list the client's key, or that the directory
	// belongs to another cluster. The key may have been revoked.
	ErrNotAuthorized = clientcore.ErrNotAuthorized
	// ErrNoBFT means that the BFT level was requested from a MinBFT cluster, which does not have it.
	ErrNoBFT = errors.New("a MinBFT cluster has no BFT level; ask for the hybrid level")
	// ErrInvalidReceipt means that a receipt is damaged, forged or from another cluster.
	ErrInvalidReceipt = errors.New("the receipt is invalid")
	// ErrClosed means that [Client.Close] was called.
	ErrClosed = clientcore.ErrClosed
	// ErrEventsDropped means that the cluster no longer keeps the next event that [Client.Events] was to
	// yield. It keeps the latest 64 MiB of events. Read the state again, and follow from there.
	ErrEventsDropped = clientcore.ErrEventsDropped
	// ErrNotUpgraded means that the cluster still runs the rules of the first release, which have no
	// queries and no events. Its administrators must run "duobft upgrade".
	ErrNotUpgraded = clientcore.ErrNotUpgraded
)

// AppError means that the application refused a command or a query. The command's writes were undone.
type AppError struct{ Message string }

// Error returns the application's message unchanged.
func (e *AppError) Error() string { return e.Message }

// Result is the outcome of a command at one level: its value or its error.
type Result struct {
	Value []byte
	Err   error
}

// UndoneError means that the final answer contradicts a hybrid answer. Only a broken USIG can cause
// this. Hybrid is the answer that was returned, and Final is what really happened.
type UndoneError struct {
	Command       []byte
	Hybrid, Final Result
}

// Error returns a fixed message, without the command or its results.
func (e *UndoneError) Error() string {
	return "a hybrid answer was undone: the final result differs, so some replica's USIG is broken"
}

// publicError gives an application's refusal its public type. It converts the pointer instead of
// copying, so that every wait for one answer returns the same error value.
func publicError(err error) error {
	if refusal, ok := err.(*clientcore.AppError); ok { //nolint:errorlint // only a bare refusal may be replaced
		return (*AppError)(refusal)
	}
	return err
}

func publicResult(r clientcore.Result) Result {
	return Result{Value: r.Value, Err: publicError(r.Err)}
}
