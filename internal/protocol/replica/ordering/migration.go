package ordering

import (
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Records are migrated at the start of each block that has requests. So that an idle cluster
// finishes too, each member keeps a migration request in its pool until then. The request does
// nothing when it runs, but it is forwarded and timed like any other, so no primary can stall a migration.
const migrationBody = "migrate"

// AskForMigration puts this replica's migration request in the pool if records are left to migrate.
func (p *Proposer) AskForMigration() {
	e := p.env
	if p.filter.diverged() || !e.State.Migrating() || p.pool.LoadOf(e.Identity.Public()) > 0 || p.migration != nil && p.Proposed(p.migration) {
		return
	}
	// Each request is a new one, because a primary that is not running blocks takes a repeat for one in flight.
	request, err := wire.SignRequest(e.Config.ID, e.Identity, wire.RequestFields{
		Session: wire.Session{Nonce: e.State.Slot()}, Commands: []wire.Command{{System: true, Body: []byte(migrationBody)}},
	})
	if !e.Fail(err) {
		p.migration = request
		p.pool.Add(request, true)
	}
}

func (f *Filter) isMigration(request *wire.Request) bool {
	return f.env.State.FromReplica(request) && string(request.Commands[0].Body) == migrationBody
}

// wantsMigration reports whether a migration request should be ordered. A replica without the right
// state cannot tell. As primary it then orders the request, and as a backup it blames nobody for it.
func (f *Filter) wantsMigration(primary bool) bool {
	if f.diverged() {
		return primary && f.env.Config.InForce().Version > 1
	}
	return f.env.State.Migrating()
}
