// Package ordering gets requests from the pool into blocks, or else gets the primary replaced.
//
// Proposer takes requests in (intake.go) and, on a primary, makes blocks of them (propose.go).
// On a backup, Timer forwards one request at a time to the primary, and asks for a view change
// if it does not become final in time (timer.go). The primary keeps a place for each backup's
// request (forwards.go), and both sides use the same Filter to decide which requests count.
// So a correct primary is never blamed for a request that it was right to leave out.
package ordering

import (
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/reconfig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Filter says which requests should be ordered. It has no state of its own.
type Filter struct {
	env         *env.Env
	chains      *chains.Set
	readmission *reconfig.Readmission
	diverged    func() bool
}

// NewFilter returns a Filter. It calls diverged to learn whether final state is wrong or absent.
func NewFilter(e *env.Env, chains *chains.Set, readmission *reconfig.Readmission, diverged func() bool) *Filter {
	return &Filter{env: e, chains: chains, readmission: readmission, diverged: diverged}
}

// authentic checks a request's signature.
func (f *Filter) authentic(request *wire.Request) bool {
	signed := f.env.Verifier.Verify(request.Claim(f.env.Config.ID))
	if !signed {
		f.env.Observe(env.Event{Kind: env.BadRequest})
	}
	return signed
}

// settled reports whether ordering a request now could change nothing.
func (f *Filter) settled(request *wire.Request) bool {
	if f.env.State.FromReplica(request) {
		return f.untimely(request)
	}
	if f.diverged() {
		return false
	}
	settled, err := f.env.State.Settled(request)
	return f.env.Fail(err) || settled
}

// untimely reports whether a request is a member's, and should not be ordered now.
func (f *Filter) untimely(request *wire.Request) bool {
	primary := f.chains.Leads(f.chains.For(request))
	if f.isMigration(request) {
		return !f.wantsMigration(primary)
	}
	return !f.readmission.WorthOrdering(request, primary)
}
