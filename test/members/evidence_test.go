//go:build released

package members

import (
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

const (
	// stepKey is given the name of each step, so its history spans the upgrade.
	stepKey = "step"
	// renewedKey has a lease that is kept alive, and then expires. lastingKey has one that is revoked.
	renewedKey, lastingKey = "renewed", "lasting"
	renewedTTL             = 10 * time.Second
)

// evidence is what clients were told before, during and after an upgrade. All of it must hold at the end.
type evidence struct {
	edits []edit
	// watch was opened before the first replica was replaced.
	watch func() *mvccpb.KeyValue

	renewed, lasting int64
	granted          time.Time
	stopRenewing     func()

	receipts []string
	backups  []backup
}

// edit is one write of stepKey.
type edit struct {
	value    string
	revision int64
}

// backup is a file, and what it must hold.
type backup struct {
	path, savedBy string
	rules         proctest.Rules
	edits         []edit
	writes        []int64
}

func (u *upgrade) beginEvidence() {
	u.lasting = u.gateway.lease(lastingKey, time.Hour)
	u.renewed, u.granted = u.gateway.lease(renewedKey, renewedTTL), time.Now()
	u.stopRenewing = u.gateway.keepAlive(u.renewed)
	u.leaveEvidence("the start")
	u.watch = u.gateway.watch(stepKey, u.edits[0].revision)
}

// leaveEvidence adds to the history, and gets a receipt with each build.
func (u *upgrade) leaveEvidence(step string) {
	u.edits = append(u.edits, edit{step, u.gateway.put(stepKey, step, 0)})
	u.as(u.released, "", "add", "steps", "1").Prints(u.t, fmt.Sprintln(len(u.edits)))
	for _, build := range []string{u.released, current} {
		name := fmt.Sprint("receipt-", len(u.receipts))
		u.as(build, "", "put", name, "paid", "--receipt", u.path(name)).OK(u.t)
		u.receipts = append(u.receipts, name)
	}
}

func (u *upgrade) saveBackup(build string, rules proctest.Rules) {
	b := backup{u.path(fmt.Sprint("backup-", len(u.backups))), build, rules, u.edits, u.counts()}
	u.as(build, "", "put", "barrier", "").OK(u.t) // makes the counted hybrid writes final
	u.as(build, "", "backup", "save", b.path).OK(u.t)
	u.backups = append(u.backups, b)
}

// endRenewals requires that the renewals have kept the lease alive beyond its time, and stops them.
func (u *upgrade) endRenewals() {
	proctest.Eventually(u.t, "the lease's first term to pass", func() bool { return time.Since(u.granted) > renewedTTL*3/2 })
	u.gateway.requireLease(u.renewed, renewedKey)
	u.stopRenewing()
}

func (u *upgrade) checkEvidence() {
	u.checkReceipts()
	for _, b := range u.backups {
		u.checkBackup(b)
	}
	u.requireEvents(u.watch, u.edits)

	// Only the released gateway is running, so it is the one that ends the lease.
	proctest.Eventually(u.t, "the lease to expire", func() bool { return u.gateway.get(renewedKey, 0) == nil })
	for _, g := range []gateway{u.gateway, startGateway(u.t, current, u.path("client"))} {
		u.requireHistory(g, u.edits)
		g.requireLease(u.lasting, lastingKey)
	}
	u.gateway.revoke(u.lasting)
	if entry := u.gateway.get(lastingKey, 0); entry != nil {
		u.t.Fatalf("a key has outlived its lease: %v", entry)
	}
}

// checkReceipts has both builds verify every receipt against the cluster file that the release wrote.
func (u *upgrade) checkReceipts() {
	for _, name := range u.receipts {
		for _, build := range []string{u.released, current} {
			if said := u.offline(build, "verify", u.path(name)).OK(u.t); !strings.Contains(said, fmt.Sprintf("put the key %q", name)) {
				u.t.Fatalf("%s proves something else:\n%s", name, said)
			}
		}
	}
}

// offline runs a command that needs only the first cluster file.
func (u *upgrade) offline(build string, args ...string) proctest.Result {
	u.t.Helper()
	return proctest.Command{Build: build, Args: append(args, "--dir", u.path("admin/cluster.toml"))}.Run(u.t)
}

// checkBackup checks a backup, restores it with this build, and reads it back.
func (u *upgrade) checkBackup(b backup) {
	t := u.t
	u.offline(current, "backup", "check", b.path).OK(t)
	if result := u.offline(u.released, "backup", "check", b.path); b.savedBy == u.released {
		result.OK(t)
	} else {
		// The release would restore it without its rules, so it must refuse.
		result.Exits(t, 1, "it has format 2")
	}

	restored := &rig{t: t, dir: filepath.Join(t.TempDir(), "restored")}
	hosts := strings.Join(proctest.Reserve(t, 4).Addresses, ",")
	u.run("backup", "restore", b.path, "--dir", restored.dir, "--from", u.path("admin/cluster.toml"), "--hosts", hosts).OK(t)
	up := proctest.Command{Args: []string{"up", "--dir", restored.dir}}.Start(t)
	defer up.Kill()
	restored.ask("get", "steps").Prints(t, fmt.Sprint(len(b.edits)))
	if rules := restored.status().Rules; rules != b.rules {
		t.Fatalf("%s was restored with the rules %+v, want %+v", b.path, rules, b.rules)
	}

	dir := clusterdir.ClientDir(restored.dir)
	c, err := client.Open(dir)
	check(t, err)
	defer func() { _ = c.Close() }()
	u.requireWrites(kv.New(c), b.writes)
	g := startGateway(t, current, dir)
	u.requireHistory(g, b.edits)
	g.requireLease(u.lasting, lastingKey)
}

// requireHistory requires these edits and no later one, from reads at old revisions and from a new watch.
func (u *upgrade) requireHistory(g gateway, edits []edit) {
	for i, e := range edits {
		u.requireEdit(g.get(stepKey, e.revision), edits, i)
	}
	u.requireEdit(g.get(stepKey, 0), edits, len(edits)-1)
	u.requireEvents(g.watch(stepKey, edits[0].revision), edits)
}

func (u *upgrade) requireEvents(next func() *mvccpb.KeyValue, edits []edit) {
	for i := range edits {
		u.requireEdit(next(), edits, i)
	}
}

func (u *upgrade) requireEdit(got *mvccpb.KeyValue, edits []edit, i int) {
	u.t.Helper()
	if (edit{string(got.GetValue()), got.GetModRevision()}) != edits[i] || got.GetVersion() != int64(i+1) || got.GetCreateRevision() != edits[0].revision {
		u.t.Fatalf("version %d of the key %q is {%v}, want %+v", i+1, stepKey, got, edits[i])
	}
}
