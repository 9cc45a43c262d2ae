package replica

import (
	"fmt"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

// checkState refuses a state that the application cannot have written. The rules do not show
// that if the program that wrote the state had no name.
func (r *Replica) checkState() error {
	if r.application.Marker == nil || r.checkpoints.Diverged() {
		return nil
	}
	foreign, err := r.env.State.Foreign(r.application.Marker)
	if foreign && err == nil {
		err = fmt.Errorf("%w: it runs the application %q, and the state was written by another, which gave no name",
			cluster.ErrWrongProgram, r.application.Name)
	}
	return err
}

// logMigration logs when a migration starts, ends or fails.
func (r *Replica) logMigration() {
	e := r.env
	if r.checkpoints.Diverged() {
		return
	}
	progress, migrating, version := e.State.Progress(), e.State.Migrating(), e.Config.InForce().Version
	switch {
	case migrating && !r.migrating:
		e.Log.Info("migrating the application's records", "from", progress.Version, "to", version)
	case !migrating && progress.Failure != "" && !r.loggedFailure:
		r.loggedFailure = true
		e.Log.Error("a migration has stopped; mend it in a later version of the application, and upgrade to that", "error", progress.Failure)
	case !migrating && r.migrating:
		e.Log.Info("the application's records are migrated", "version", version)
	}
	r.migrating = migrating
}
