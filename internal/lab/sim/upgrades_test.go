package sim

import (
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
)

// withRecords returns a cluster on the first rules, with enough records for a migration to take many blocks.
func withRecords(t *testing.T, o Options) (*Cluster, *Client) {
	o.migrations.versions, o.migrations.slow = []int{2, 3}, true
	c, client := settle(t, o)
	for i := range 20 {
		must(t, c.RunUntil(timeout, client.Swap(byte(i%registers), false).Done))
	}
	return c, client
}

// upgradeTo waits for the handover and then for the migration, with no other command.
func upgradeTo(t *testing.T, c *Cluster, version int) {
	t.Helper()
	next := c.Config.Draft(membership.Now)
	next.Rules = appVersion(version)
	c.admins.propose(c.Config, next)
	must(t, c.RunUntil(10*timeout, c.admins.finished))
	must(t, c.awaitMigration(10*timeout))
}

func audit(t *testing.T, c *Cluster, client *Client, version int) {
	t.Helper()
	call := client.submit(command{op: opAudit}, false)
	must(t, c.RunUntil(10*timeout, call.Done))
	if got := int(call.Final.Result.Value[8]); got != version {
		t.Fatalf("a command ran under version %d, want %d", got, version)
	}
	must(t, c.Check())
}

func TestAnIdleClusterMigratesWithoutAReplicaThatIsTooOld(t *testing.T) {
	for name, settings := range variants {
		for _, program := range []cluster.Rules{cluster.FirstRules, appVersion(2)} {
			t.Run(name+", "+program.String(), func(t *testing.T) {
				c, client := withRecords(t, Options{Settings: settings})
				old := c.byID[0]
				old.install(program)
				old.broken = true
				upgradeTo(t, c, 3)
				if blocks := c.byID[1].finalSlot - c.Config.GenesisSlot(); blocks < 8 || !old.unfit {
					t.Fatalf("the migration took %d blocks, want many, and without r0\n%s", blocks, c.summary())
				}
				old.install(newestProgram)
				must(t, c.RunUntil(10*timeout, agree(c, 0, 1, 2, 3)))
				if c.Count(replica.SnapshotInstalled) > 0 {
					t.Fatal("it did not go on from where it stopped")
				}
				wantNoWrites(t, c)
				audit(t, c, client, 3)
			})
		}
	}
}

func TestAFailedMigrationRestsUntilALaterVersionMendsIt(t *testing.T) {
	c, client := withRecords(t, Options{migrations: migrations{flawed: true}})
	upgradeTo(t, c, 2)
	wantNoWrites(t, c)
	if details := c.Info(0).Details; details.Migrated != 1 || details.MigrationError == "" {
		t.Fatalf("the migration has not failed: %+v", details)
	}
	audit(t, c, client, 2)
	upgradeTo(t, c, 3)
	audit(t, c, client, 3)
}
