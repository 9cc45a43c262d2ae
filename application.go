package duobft

import (
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
)

// Application names an [App] and its version. The cluster records both, so that a replica never
// runs another application on the cluster's state, and so that a new version takes effect on
// every replica at the same command.
type Application struct {
	// Name has 1 to 32 letters, digits, dashes or underscores.
	Name string
	// Version is the newest version that the App can run. It starts at 1, and zero means 1. Raise it
	// whenever a command's result or writes change. The App must go on behaving as it did for as
	// long as [Tx.Version] returns an earlier version.
	Version int
	// Migrations has an entry for each version that changes the stored records.
	Migrations map[int]Migration
}

// Migration converts one record to a new version. Once that version is in force, it is called for
// each key of the state, in order. It may change or delete the record, and read or write others.
// A key that it writes above the present one is visited in its turn.
//
// The first records are converted before any command of the new version runs. If there are many,
// commands then run between the calls, and [Tx.RecordVersion] tells them which form a record has.
//
// A Migration has the rules and the limits of an [App], and [Tx.Caller] is empty in it. If it fails,
// the writes of that call are undone and the migration stops. It goes on from the same key
// when a later version is in force, so that version can mend it.
type Migration func(tx *Tx, key, value []byte) error

// Errors from [Start] and [Node.Err].
var (
	// ErrWrongProgram means that the cluster runs another application.
	ErrWrongProgram = cluster.ErrWrongProgram
	// ErrTooOld means that the cluster has been upgraded to a version, of the application or of the
	// engine, that this program lacks. A newer program goes on from where this one stopped.
	ErrTooOld = cluster.ErrTooOld
)

// WithApplication gives the App a name and a version. Without it, the App counts as version 1 of
// whatever application the cluster records.
func WithApplication(a Application) Option {
	described := state.Application{Name: a.Name, Version: a.Version, Migrations: map[int]state.Migration{}}
	for version, migration := range a.Migrations {
		described.Migrations[version] = nil
		if migration != nil {
			described.Migrations[version] = func(tx *state.Tx, key, value []byte) error { return migration((*Tx)(tx), key, value) }
		}
	}
	return func(s *settings) { s.Application = described }
}

// Version returns the version of the application that is in force. It rises only when the
// administrators run "duobft upgrade", and never above [Application.Version].
func (tx *Tx) Version() int { return (*state.Tx)(tx).Version() }

// RecordVersion returns the version that the record with a key has been migrated to, whether or not
// the key is present. It is below [Tx.Version] only while a [Migration] has yet to reach the key. A
// command must then read and write that record in its old form.
func (tx *Tx) RecordVersion(key []byte) int { return (*state.Tx)(tx).RecordVersion(key) }
