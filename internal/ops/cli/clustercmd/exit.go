package clustercmd

import (
	"errors"
	"slices"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/ops/admin"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// Exit codes.
const (
	exitFailed   = 1 // the answer is no, or the command failed
	exitUsage    = 2
	exitNoQuorum = 3
)

// noQuorumError marks an error whose exit code is exitNoQuorum.
type noQuorumError struct{ error }

func (e noQuorumError) Unwrap() error { return e.error }

// usageErrors mean wrong usage or configuration in any application.
var usageErrors = []error{
	usage.Err, clusterdir.ErrInvalid, cluster.ErrWrongProgram, cluster.ErrTooOld,
	client.ErrNotAuthorized, client.ErrNoBFT, client.ErrTooLarge,
	pebblestore.ErrForeign, pebblestore.ErrMissing, pebblestore.ErrNewer,
}

func (app App) exitCode(err error) int {
	matches := func(target error) bool { return errors.Is(err, target) }
	switch {
	case errors.As(err, new(noQuorumError)):
		return exitNoQuorum
	case slices.ContainsFunc(usageErrors, matches), slices.ContainsFunc(app.UsageErrors, matches):
		return exitUsage
	case matches(client.ErrOutcomeUnknown), matches(admin.ErrUnconfirmed):
		return exitNoQuorum
	}
	return exitFailed
}
