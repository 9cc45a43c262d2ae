package sim

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/state"
)

// Each record starts with a count of its conversions, and a migration adds one to that. So a record
// that is converted twice, or not at all, no longer fits the version that the engine gives for it.

// slowRecordWork is what a slow migration spends on a slow record. Two of them use up a block's share.
const slowRecordWork = 2 << 20

// migrations describes the application's migrations, which are the same in every program that has them.
type migrations struct {
	// versions are those that change the records.
	versions []int
	// slow makes the registers, and some other records, cost much work.
	slow bool
	// flawed makes the migration to version 2 fail at register 1, until version 3 mends it.
	flawed bool
}

// conversions is how often a record of a version has been converted.
func (m migrations) conversions(version int) byte {
	count, _ := slices.BinarySearch(m.versions, version+1)
	return byte(count)
}

// application describes the host's program to its replica.
func (h *host) application() state.Application {
	app := state.Application{Name: h.program.App, Version: h.program.Version, Migrations: map[int]state.Migration{}}
	for _, version := range h.c.options.migrations.versions {
		if version <= app.Version {
			app.Migrations[version] = func(tx *state.Tx, key, value []byte) error { return h.convert(tx, version, key, value) }
		}
	}
	return app
}

func (h *host) convert(tx *state.Tx, version int, key, value []byte) error {
	m := h.c.options.migrations
	h.checkVersion(tx)
	records{h, tx}.check(key, value, version-1)
	value[0]++
	tx.Set(key, value)
	if m.slow && (len(key) == 1 || key[len(key)-1]%4 == 1) {
		burnWork(tx, slowRecordWork)
	}
	if m.flawed && tx.Version() == 2 && string(key) == "\x01" {
		h.c.countIf("migration: failed", true)
		return errRefused
	}
	return nil
}

// records reads and writes each record in the version that the migration has brought it to.
type records struct {
	h  *host
	tx *state.Tx
}

func (r records) get(key []byte) ([]byte, bool) {
	value, found := r.tx.Get(key)
	if !found {
		return nil, false
	}
	version := r.tx.RecordVersion(key)
	r.h.c.countIf("migration: a command read an old record", version < r.tx.Version())
	r.check(key, value, version)
	return value[1:], true
}

func (r records) set(key, value []byte) {
	r.tx.Set(key, append([]byte{r.h.c.options.migrations.conversions(r.tx.RecordVersion(key))}, value...))
}

func (r records) audit() {
	for key, value := range r.tx.Scan(nil, nil) {
		r.check(key, value, r.tx.RecordVersion(key))
	}
}

func (r records) check(key, value []byte, version int) {
	if want := r.h.c.options.migrations.conversions(version); value[0] != want && r.h.correct {
		r.h.c.fail("converted once", "%s has the record %x as of version %d with %d conversions, not %d", r.h.name, key, version, value[0], want)
	}
}
