package duobft_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/test/proctest"
)

// A ledger's record is an amount followed by padding. The amount is in euros in version 1, and in
// cents from version 2 on, so a record that is converted twice, or never, has the wrong amount.

func amount(record []byte) uint64 { return binary.BigEndian.Uint64(record) }

func toCents(tx *duobft.Tx, key, record []byte) error {
	binary.BigEndian.PutUint64(record, 100*amount(record))
	tx.Set(key, record)
	return nil
}

// ledger has the commands "open KEY PADDING", which deposits one euro, "add KEY", which adds
// another, "get KEY" and "close KEY".
func ledger(tx *duobft.Tx, command []byte) ([]byte, error) {
	words := strings.Fields(string(command))
	key := []byte(words[1])
	record, _ := tx.Get(key)
	euro, unit := uint64(1), "euros"
	if tx.RecordVersion(key) >= 2 {
		euro, unit = 100, "cents"
	}
	switch words[0] {
	case "close":
		tx.Delete(key)
		return nil, nil
	case "open":
		padding, _ := strconv.Atoi(words[2])
		record = make([]byte, 8+padding)
		fallthrough
	case "add":
		binary.BigEndian.PutUint64(record, amount(record)+euro)
		tx.Set(key, record)
	}
	return fmt.Appendf(nil, "%d %s", amount(record), unit), nil
}

func startLedger(t *testing.T) (*duobfttest.Cluster, session) {
	t.Parallel()
	c := duobfttest.Start(t, ledger, duobfttest.WithApplication(duobft.Application{Name: "ledger"}))
	return c, session{c.Client(""), t}
}

// upgradeLedger gives every replica a version whose migration leads to version 2, and puts it in force.
func upgradeLedger(c *duobfttest.Cluster, version int, migration duobft.Migration) {
	for i := range 4 {
		c.RestartWith(i, ledger, duobft.Application{Name: "ledger", Version: version, Migrations: map[int]duobft.Migration{2: migration}})
	}
	c.Upgrade(version)
}

func (s session) awaitMigration(version int) {
	s.t.Helper()
	s.await("the migration to end", func(r client.ReplicaStatus) bool { return r.MigratedVersion == version && r.MigrationError == "" })
}

func TestALargeMigrationConvertsEachRecordOnce(t *testing.T) {
	// Rewriting the records whose keys start with z takes 18 MiB of work, which is too much for one command.
	const records, padding = 36, " 262144"
	for name, busy := range map[string]bool{"idle": false, "with commands": true} {
		t.Run(name, func(t *testing.T) {
			c, s := startLedger(t)
			euros := map[string]int{"a": 1}
			for n := range records {
				euros[fmt.Sprint("z", n)] = 1
			}
			for key := range euros {
				s.expect("open "+key+padding, "1 euros")
			}
			s.expect("open hold 0", "1 euros")
			s.expect("open m/0"+padding, "1 euros")

			// While "hold" exists, the migration keeps moving one record ahead of itself. So it stays
			// between the keys a and z for as long as the test needs, however fast the machine is.
			var moves atomic.Int64
			upgradeLedger(c, 2, func(tx *duobft.Tx, key, record []byte) error {
				number, moving := bytes.CutPrefix(key, []byte("m/"))
				if !moving {
					return toCents(tx, key, record)
				}
				tx.Delete(key)
				if _, held := tx.Get([]byte("hold")); held {
					n, _ := strconv.ParseInt(string(number), 10, 64)
					tx.Set(fmt.Appendf(nil, "m/%09d", n+1), record)
					moves.Store(n)
				}
				return nil
			})
			goOn := func() {
				if busy {
					euros["a"]++
					euros["z0"]++
					s.expect("add a", fmt.Sprint(100*euros["a"], " cents"))
					s.expect("add z0", fmt.Sprint(euros["z0"], " euros"))
				}
				goal := moves.Load() + 15 // several blocks
				proctest.Eventually(t, "the migration to go on", func() bool { return moves.Load() > goal })
			}
			goOn()
			for i := range 4 {
				c.Stop(i)
			}
			for i := range 4 {
				c.Restart(i)
			}
			goOn()

			s.expect("close hold", "")
			// Commands follow the migration through the records, and find each in either form.
			for n := 0; busy && n < records; n++ {
				key := fmt.Sprint("z", n)
				euros[key]++
				if _, err := s.try("add " + key); err != nil {
					t.Fatal(err)
				}
			}
			s.awaitMigration(2)
			for key, n := range euros {
				s.expect("get "+key, fmt.Sprint(100*n, " cents"))
			}
		})
	}
}

func TestALaterVersionMendsAFailedMigration(t *testing.T) {
	c, s := startLedger(t)
	for _, key := range []string{"a", "b", "c"} {
		s.expect("open "+key+" 0", "1 euros")
	}
	upgradeLedger(c, 2, func(tx *duobft.Tx, key, record []byte) error {
		err := toCents(tx, key, record)
		if string(key) == "b" {
			err = errors.New("out of cents")
		}
		return err
	})
	s.await("the migration to fail", func(r client.ReplicaStatus) bool {
		return r.MigratedVersion == 1 && strings.Contains(r.MigrationError, `failed at the key "b": out of cents`)
	})
	s.expect("add a", "200 cents")
	s.expect("add b", "2 euros")
	s.expect("add c", "2 euros")

	upgradeLedger(c, 3, toCents)
	s.awaitMigration(3)
	for _, key := range []string{"a", "b", "c"} {
		s.expect("get "+key, "200 cents")
	}
}
