package state

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// migrationWork is how much of a block's work goes to a migration, so that commands keep running.
const migrationWork = 4 << 20

// Migration converts one record to a newer version of the application.
type Migration func(tx *Tx, key, value []byte) error

// Progress says how far the application's records have been migrated. It is part of the state.
type Progress struct {
	// Version is the version that all records have reached.
	Version int
	// Failure is the error on which a migration has stopped, or empty.
	Failure string
	// target is the version that the pass under way leads to, or zero. It has converted the keys below next.
	target int
	next   string
	// failedIn is the version that was in force at the failure, or zero. The migration is tried again only
	// under a later one, because only then is it certain that every replica has the same mended code.
	failedIn int
}

// AllowMigrations gives the migrations, by the version that each leads to.
func (s *State) AllowMigrations(migrations map[int]Migration) {
	s.migrations, s.migratesTo = maps.Clone(migrations), slices.Sorted(maps.Keys(migrations))
}

// Progress describes the migration in final state.
func (s *State) Progress() Progress { return s.progressAt(0) }

// Migrating reports whether, going by final state, the next block with requests would migrate records.
func (s *State) Migrating() bool { return s.Progress().unfinished(s.config.InForce().Version) }

func (p Progress) unfinished(inForce int) bool { return p.Version < inForce && p.failedIn < inForce }

func (s *State) progressAt(depth int) Progress {
	if s.config.InForce().Version == 1 {
		return Progress{Version: 1}
	}
	return s.decodeProgress(s.getAt(progressKey, depth))
}

// checkVersion refuses a state that has run under a later version than the one in force. A tool
// that knows nothing of rules leaves such a state when it restores a backup.
func (s *State) checkVersion() error {
	data, inForce := s.getAt(progressKey, 0), s.config.InForce().Version
	if data != nil && (inForce == 1 || s.decodeProgress(data).Version > inForce) {
		return fmt.Errorf("it has run under a later version of the application than %d, which is in force; "+
			"if it is from a backup, restore that again with this build", inForce)
	}
	return s.final.fault
}

func (s *State) decodeProgress(data []byte) Progress {
	if data == nil {
		return Progress{Version: 1}
	}
	const head = 3 * 4
	next, failure, ok := cutSized(data[min(head, len(data)):], MaxKey+1)
	if !ok {
		s.final.fail(errDamaged)
		return Progress{Version: 1}
	}
	return Progress{
		Version: int(binary.BigEndian.Uint32(data)), failedIn: int(binary.BigEndian.Uint32(data[4:])),
		target: int(binary.BigEndian.Uint32(data[8:])), next: string(next), Failure: string(failure),
	}
}

func (p Progress) encode() []byte {
	var data []byte
	for _, version := range []int{p.Version, p.failedIn, p.target} {
		data = binary.BigEndian.AppendUint32(data, uint32(version))
	}
	return append(appendSized(data, []byte(p.next)), p.Failure...)
}

// migrate begins a block. It converts records in order of key, with one pass for each migration.
func (s *State) migrate() {
	s.progress = s.progressAt(len(s.layers))
	p, inForce := &s.progress, s.config.InForce().Version
	if !p.unfinished(inForce) {
		return
	}
	p.Failure, p.failedIn = "", 0
	for p.unfinished(inForce) && s.mayMigrate() {
		if p.target == 0 {
			p.target = s.nextTarget()
		}
		if convert := s.migrations[p.target]; convert == nil || s.pass(convert) {
			*p = Progress{Version: p.target}
		}
	}
	s.set(progressKey, p.encode())
}

func (s *State) mayMigrate() bool { return s.work < migrationWork && s.final.fault == nil }

// nextTarget is the next version that has a migration, or else the one in force.
func (s *State) nextTarget() int {
	for _, version := range s.migratesTo {
		if version > s.progress.Version && version <= s.config.InForce().Version {
			return version
		}
	}
	return s.config.InForce().Version
}

// pass goes on with one migration, and reports whether it has reached the last record.
func (s *State) pass(convert Migration) (finished bool) {
	p := &s.progress
	for c := s.scan(appSpace+p.next, appEnd); s.mayMigrate(); {
		record, found := c.next()
		if !found {
			return true
		}
		p.next = record.key[len(appSpace):]
		outcome, message := s.execute(func(tx *Tx, value []byte) ([]byte, error) {
			return nil, convert(tx, []byte(p.next), value)
		}, "", record.value)
		if outcome != wire.OK {
			p.Failure, p.failedIn = describeFailure(p.target, p.next, message), s.config.InForce().Version
			return false
		}
		p.next += "\x00"
	}
	return false
}

func describeFailure(version int, key string, message []byte) string {
	failure := fmt.Sprintf("the migration to version %d failed at the key %q: %s", version, key[:min(len(key), 128)], message)
	return failure[:min(len(failure), MaxError)]
}

// Version is the version of the application that is in force.
func (tx *Tx) Version() int { return tx.config.InForce().Version }

// RecordVersion is the version that the record with a key has been migrated to, or would have been if there were one.
func (tx *Tx) RecordVersion(key []byte) int {
	if !tx.admit(key) {
		return tx.Version()
	}
	p := tx.progress
	if string(key) < p.next {
		return p.target
	}
	return p.Version
}
