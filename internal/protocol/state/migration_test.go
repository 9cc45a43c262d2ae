package state

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// records runs "set KEY SIZE", or "ask KEY" for the version in force and that of the record.
func records(tx *Tx, command []byte) ([]byte, error) {
	var key string
	var size int
	if _, err := fmt.Sscanf(string(command), "set %s %d", &key, &size); err == nil {
		tx.Set([]byte(key), make([]byte, size))
		return nil, nil
	}
	return fmt.Appendf(nil, "%d/%d", tx.Version(), tx.RecordVersion(command[len("ask "):])), nil
}

func appending(mark string) Migration {
	return func(tx *Tx, key, value []byte) error {
		tx.Set(key, append(value, mark...))
		return nil
	}
}

// withRecords has the keys a, b, c and so on, in final state.
func withRecords(t *testing.T, count, size int) *harness {
	h := start(t, records)
	for i := range count {
		h.do(fmt.Sprintf("set %c %d", 'a'+i, size))
	}
	h.finalize()
	return h
}

func (h *harness) upgrade(version int, migrations map[int]Migration) {
	h.config.Rules = cluster.Rules{Engine: cluster.NewestEngine, App: "records", Version: version}
	h.reopen()
	h.AllowMigrations(migrations)
}

// marks gives what the migrations have appended to each record.
func (h *harness) marks(count int) string {
	stored, marks := h.stored(appSpace), []string{}
	for i := range count {
		marks = append(marks, strings.TrimLeft(stored[string(rune('a'+i))], "\x00"))
	}
	return strings.Join(marks, ",")
}

func TestVersionOneLeavesNoTrace(t *testing.T) {
	first, named := withRecords(t, 2, 1), withRecords(t, 2, 1)
	named.upgrade(1, map[int]Migration{2: appending("2")})
	for _, h := range []*harness{first, named} {
		expect(t, "versions", show(h.do("ask a")), "ok:1/1")
		h.finalize()
		expect(t, "migrating", h.Migrating(), false)
	}
	expect(t, "digest", named.Checkpoint().Root, first.Checkpoint().Root)
	expect(t, "work", named.Work(), first.Work())
}

func TestASmallStateIsMigratedBeforeTheFirstCommand(t *testing.T) {
	h := withRecords(t, 3, 1)
	h.upgrade(5, map[int]Migration{2: appending("2"), 4: appending("4"), 6: appending("6")})
	expect(t, "migrating", h.Migrating(), true)
	expect(t, "versions", show(h.do("ask a", "ask z")), "ok:5/5 ok:5/5")
	expect(t, "migrating until that is final", h.Migrating(), true)
	h.do("ask a")
	h.finalize()
	expect(t, "marks", h.marks(3), "24,24,24")
	expect(t, "progress", h.Progress(), Progress{Version: 5})
	expect(t, "migrating", h.Migrating(), false)
}

func TestALargeStateIsMigratedOverManyBlocks(t *testing.T) {
	migrations := map[int]Migration{2: appending("2"), 3: appending("3")}
	h := withRecords(t, 5, 1<<20) // two records use up a block's share of work
	h.upgrade(3, migrations)
	for _, want := range []string{"2 2 1 1 1", "2 2 2 2 1", "3 2 2 2 2", "3 3 3 2 2", "3 3 3 3 3"} {
		h.do("ask a")
		h.Rollback(0)
		must(h.Run(wire.Ref{}, nil)) // a block without requests migrates nothing
		got := show(h.do("ask a", "ask b", "ask c", "ask d", "ask e"))
		expect(t, "versions", strings.ReplaceAll(got, "ok:3/", ""), want)
		h.finalize()
		h.upgrade(3, migrations) // a restart
	}
	h.do("ask a")
	h.finalize()
	expect(t, "marks", h.marks(5), "23,23,23,23,23")
	expect(t, "migrating", h.Migrating(), false)
}

func TestAMigrationVisitsTheKeysThatAreWrittenAboveIt(t *testing.T) {
	h, visited := withRecords(t, 3, 1), ""
	h.upgrade(2, map[int]Migration{2: func(tx *Tx, key, _ []byte) error {
		if visited += fmt.Sprintf("%s%d ", key, tx.RecordVersion(key)); string(key) == "b" {
			tx.Set([]byte("ab"), nil)
			tx.Set([]byte("bb"), nil)
			tx.Delete([]byte("c"))
		}
		return nil
	}})
	h.do("ask a")
	expect(t, "visited", visited, "a1 b1 bb1 ")
}

func TestAFailedMigrationWaitsForALaterVersion(t *testing.T) {
	for cause, fail := range map[string]func(tx *Tx) error{
		"no good":  func(*Tx) error { return errors.New("no good" + strings.Repeat("!", 2*MaxError)) },
		"panicked": func(*Tx) error { panic("oops") },
		"MiB": func(tx *Tx) error {
			for {
				tx.Set([]byte("z"), make([]byte, MaxValue))
			}
		},
	} {
		h := withRecords(t, 3, 1)
		h.upgrade(2, map[int]Migration{2: func(tx *Tx, key, value []byte) error {
			if err := appending("2")(tx, key, value); string(key) != "b" {
				return err
			}
			return fail(tx)
		}})
		expect(t, "versions", show(h.do("ask a", "ask b")), "ok:2/2 ok:2/1")
		h.finalize()
		if failure := h.Progress().Failure; !strings.Contains(failure, cause) || !strings.Contains(failure, `"b"`) || len(failure) > MaxError {
			t.Errorf("the failure is %q", failure)
		}
		h.config.Rules.Version = 1
		_, err := Open(h.store, h.config, records, nil)
		expect(t, "refused under version 1", err != nil, true)

		mended := map[int]Migration{2: appending("2")}
		h.upgrade(2, mended)
		h.do("ask a")
		h.finalize()
		expect(t, "marks while the version is the same", h.marks(3), "2,,")
		expect(t, "migrating", h.Migrating(), false)

		h.upgrade(3, mended)
		expect(t, "migrating", h.Migrating(), true)
		h.do("ask a")
		h.finalize()
		expect(t, "marks", h.marks(3), "2,2,2")
		expect(t, "progress", h.Progress(), Progress{Version: 3})
	}
}

func TestAMigrationStopsAfterTheLongestKey(t *testing.T) {
	h := start(t, records)
	long := strings.Repeat("a", MaxKey)
	h.do(fmt.Sprintf("set %s %d", long, MaxValue-1), "set b 1")
	h.finalize()
	h.upgrade(2, map[int]Migration{2: appending("2")})
	for _, want := range []string{"ok:2/1", "ok:2/2"} {
		expect(t, "versions", show(h.do("ask b")), want)
	}
}

func TestADamagedRecordOfProgressIsAFault(t *testing.T) {
	h := withRecords(t, 1, 1)
	h.upgrade(2, nil)
	h.push(wire.Ref{}, 0)
	h.set(progressKey, []byte{1, 2, 3})
	_, err := h.Run(wire.Ref{}, wire.NewPayload([]*wire.Request{h.request("ask a")}))
	expect(t, "error", err, errDamaged)
}

func TestForeignState(t *testing.T) {
	expect(t, "an empty state", must(start(t, records).Foreign([]byte("b"))), false)
	expect(t, "one without the marker", must(withRecords(t, 1, 0).Foreign([]byte("b"))), true)
	expect(t, "one with it", must(withRecords(t, 2, 0).Foreign([]byte("b"))), false)
}

func TestAStateOfALaterVersionIsRefused(t *testing.T) {
	h := withRecords(t, 1, 1)
	h.upgrade(3, nil)
	h.do("ask a")
	h.finalize()
	for version, refused := range map[int]bool{1: true, 2: true, 3: false, 4: false} {
		h.config.Rules.Version = version
		_, err := Open(h.store, h.config, records, nil)
		expect(t, fmt.Sprint("refused under version ", version), err != nil, refused)
	}
}

func TestAMigrationThatFailedMayBeDroppedOrMoved(t *testing.T) {
	h := withRecords(t, 3, 1)
	h.upgrade(2, map[int]Migration{2: func(tx *Tx, key, value []byte) error {
		if string(key) == "b" {
			return errors.New("no good")
		}
		return appending("2")(tx, key, value)
	}})
	h.do("ask a")
	h.finalize()

	moved := map[int]Migration{3: appending("3")}
	h.upgrade(2, moved)
	expect(t, "versions before the upgrade", show(h.do("ask a", "ask b")), "ok:2/2 ok:2/1")
	h.upgrade(3, moved)
	expect(t, "versions", show(h.do("ask a", "ask b")), "ok:3/3 ok:3/3")
	h.finalize()
	expect(t, "marks", h.marks(3), "23,3,3")
}

func TestAKeptTxLearnsNothingOfAMigration(t *testing.T) {
	var kept *Tx
	h := withRecords(t, 5, 1<<20)
	h.upgrade(2, map[int]Migration{2: func(tx *Tx, key, value []byte) error {
		kept = tx
		return appending("2")(tx, key, value)
	}})
	expect(t, "versions", show(h.do("ask e")), "ok:2/1")
	expect(t, "record version", kept.RecordVersion([]byte("e")), 2)
}
