//go:build released

package members

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

var (
	releasedRules = proctest.Rules{Engine: cluster.FirstEngine, Version: 1}
	currentRules  = proctest.Rules{Engine: cluster.NewestEngine, Application: "kv", Version: 1}
)

// upgrade is a cluster that the release made, on its way to this build. The steps are in this file,
// and the data that must outlast them is in evidence_test.go.
type upgrade struct {
	mixed
	evidence
	released string
	// gateway is one released process that lives through the whole test.
	gateway gateway
	// subscriber starts once the cluster has events.
	subscriber *readers.Subscriber
}

func TestUpgradeFromTheReleasedBuild(t *testing.T) {
	r := newRig(t)
	released := proctest.BuildCommit(t, releasedCommit)
	// The gateway and the idle client have directories of their own, so each must follow the upgrade by itself.
	proctest.Command{Build: released, Args: []string{
		"init", "--dir", r.dir, "--hosts", strings.Join(r.addresses[:4], ","), "--usig", "daemon", "--clients", "client,gateway,idle,reader",
		"--checkpoint-bytes", "65536", "--view-timeout", "500ms",
	}}.Run(t).OK(t)
	// Every replica runs both builds in turn, so each build meets a daemon of each build.
	for id, build := range []string{released, current, released, current} {
		r.daemonOf(id, build)
	}
	r.builds = map[int]string{0: released, 1: released, 2: released, 3: released}
	r.start(0, 1, 2, 3)
	g := startGateway(t, released, r.path("client-gateway"))
	u, start := &upgrade{mixed: mixed{r.load(g.writer("hybrid"), g.writer("bft"))}, released: released, gateway: g}, time.Now()

	// These are of this build. They start under the released rules, and must follow the upgrade with no gap.
	newGateway := readers.StartGateway(t, r.path("client-reader"))
	u.read(readers.Stateless(u.client), newGateway)
	own := r.serveEtcd(1)

	u.beginEvidence()
	for _, step := range []struct {
		name string
		run  func()
	}{
		{"a backup of the released cluster", func() { u.saveBackup(released, releasedRules) }},
		{"replica 0 on this build", func() { u.install(0, current) }},
		{"replica 1 on this build", func() { u.install(1, current); u.read(own) }},
		{"too few replicas for an upgrade", u.upgradeTooEarly},
		{"replica 0 back on the release", func() { u.install(0, released) }},
		{"replica 0 on this build again", func() { u.install(0, current) }},
		{"replica 2 on this build", func() { u.install(2, current) }},
		{"the upgrade, without replica 3", u.upgradeWithoutReplica3},
		{"replica 3 on this build", func() { u.resume(3, current) }},
		{"nothing left to upgrade", u.upgradeAgain},
		{"no way back to the release", u.refuseTheRelease},
		{"the released tools", u.useReleasedTools},
		{"backups of the upgraded cluster", func() { u.saveBackup(released, currentRules); u.saveBackup(current, currentRules) }},
	} {
		step.run()
		u.progress()
		u.leaveEvidence(step.name)
		t.Logf("%4.1f s: %s", time.Since(start).Seconds(), step.name)
	}
	u.finish()
	// This build's servers of etcd's API would end the lease too, so they sleep until the released gateway has.
	sleepers := []*proctest.Process{newGateway.Process, u.replicas[1]}
	for _, p := range sleepers {
		p.Signal(syscall.SIGSTOP)
	}
	u.endRenewals()
	u.checkEvidence()
	for _, p := range sleepers {
		p.Signal(syscall.SIGCONT)
	}
	g.process.Kill() // it reads through the log
	u.converge()
	u.verifyReaders(u.subscriber)
	u.killSound(0, 1, 2, 3)
}

// install restarts a replica with a build.
func (u *upgrade) install(id int, build string) {
	u.killSound(id)
	u.progress()
	u.resume(id, build)
}

// resume starts a replica with a build, and waits until it has caught up.
func (u *upgrade) resume(id int, build string) {
	u.builds[id] = build
	u.start(id)
	u.expect(1, 0, 1, 2, 3)
	var want proctest.Rules // the release reports none
	if build == current {
		want = currentRules
	}
	proctest.Eventually(u.t, "status to show the replica's program", func() bool { return u.status().Replicas[id].Program == want })
}

func (u *upgrade) requireInForce(configuration uint64, rules proctest.Rules) {
	u.t.Helper()
	if status := u.status(); status.Configuration != configuration || status.Rules != rules {
		u.t.Fatalf("configuration %d is in force with %+v, want %d with %+v", status.Configuration, status.Rules, configuration, rules)
	}
}

func (u *upgrade) upgradeTooEarly() {
	u.ask("upgrade", "--admin", u.path("admin")).Exits(u.t, 1, "replica 2", "replica 3", "Nothing was sent")
	u.progress()
	u.requireInForce(0, releasedRules)
	ctx, cancel := context.WithTimeout(u.t.Context(), proctest.Patience)
	defer cancel()
	if _, err := u.client.NextEvent(ctx); !errors.Is(err, client.ErrNotUpgraded) {
		u.t.Fatalf("asking for events under the released rules gave %v", err)
	}
}

func (u *upgrade) upgradeWithoutReplica3() {
	u.administer(current, "upgrade").Exits(u.t, 0, "Warning: replica 3")
	u.requireInForce(1, currentRules)
	history, err := clusterdir.LoadHistory(u.path("client"))
	check(u.t, err)
	handover := history.Current().Genesis.Height

	const told = "the cluster has been upgraded to rules that your build lacks"
	u.replicas[3].WaitFor(u.t, told)
	u.progress() // so the client knows of the upgrade
	u.subscriber = readers.Subscribe(u.t, u.client)
	u.leaveEvidence("replica 3 left behind")
	proctest.Eventually(u.t, "the others to leave replica 3 behind", func() bool {
		all := u.status().Replicas
		return all[3].Trouble == "too-old" && !slices.ContainsFunc(all[:3], func(r proctest.ReplicaStatus) bool { return r.FinalHeight < handover+100 })
	})
	// This build's client no longer talks to that replica, so the release must ask for its height.
	var left proctest.ReplicaStatus
	proctest.Eventually(u.t, "replica 3 to tell its height", func() bool {
		left = u.statusBy(u.released).Replicas[3]
		return left.Reachable
	})
	if left.HybridHeight > handover || left.FinalHeight > handover {
		u.t.Fatalf("the upgrade was at height %d, and the released replica has gone beyond it: %+v", handover, left)
	}
	u.kill(3)
	for line := range strings.Lines(u.replicas[3].Log()) {
		if unsound(line) && !strings.Contains(line, told) {
			u.t.Fatalf("replica 3 logged another error:\n%s", line)
		}
	}
}

func (u *upgrade) upgradeAgain() {
	u.administer(current, "upgrade").OK(u.t)
	u.progress()
	u.requireInForce(1, currentRules)
}

// refuseTheRelease tries the release on an upgraded store. While that replica is down, every commit
// needs replica 3, which came late.
func (u *upgrade) refuseTheRelease() {
	u.killSound(0)
	proctest.Command{Build: u.released, Args: []string{"serve", "--dir", u.replicaDir(0)}}.Run(u.t).Exits(u.t, 2, "format")
	u.progress()
	u.start(0)
	u.expect(1, 0, 1, 2, 3)
}

func (u *upgrade) useReleasedTools() {
	t, run := u.t, func(args ...string) proctest.Result { return proctest.Command{Build: u.released, Args: args}.Run(u.t) }
	run("put", "idle", "awake", "--dir", u.path("client-idle"), "--timeout", "1m").OK(t)

	newcomer := u.path("newcomer")
	run("keygen", "client", "--dir", newcomer, "--name", "newcomer").OK(t)
	u.administer(u.released, "client", "add", newcomer).OK(t)
	u.requireInForce(2, currentRules)
	run("join", "--dir", newcomer, u.path("client")).OK(t)
	run("get", "idle", "--dir", newcomer, "--timeout", "1m").Prints(t, "awake")

	// The release takes the rules for a client, and this build does not.
	const prefix = "duobft-rules."
	listed := strings.Fields(u.as(u.released, "", "client", "list").OK(t))
	entry := slices.IndexFunc(listed, func(word string) bool { return strings.HasPrefix(word, prefix) })
	if ours := u.ask("client", "list").OK(t); entry < 0 || strings.Contains(ours, prefix) {
		t.Fatalf("the release lists the clients %q, and this build:\n%s", listed, ours)
	}
	u.administer(u.released, "client", "revoke", listed[entry]).Exits(t, 1, "goes back from the rules in force")
	u.requireInForce(2, currentRules)

	proctest.Eventually(t, "the released status to find all four replicas", func() bool {
		result := u.as(u.released, "", "status")
		return result.Code == 0 && strings.Contains(result.Stdout, "4 of 4 replicas answered")
	})
}

func TestTheReleasedBuildOnANewCluster(t *testing.T) {
	r := newRig(t)
	released := proctest.BuildCommit(t, releasedCommit)
	run := func(args ...string) proctest.Result {
		return proctest.Command{Build: released, Args: args, Env: []string{"DUOBFT_DIR=" + r.path("client")}}.Run(t)
	}
	r.run("init", "--dir", r.dir, "--hosts", strings.Join(r.addresses[:4], ",")).OK(t)
	// A released replica refuses the directory both before and after it has a store, and does it no harm.
	run("serve", "--dir", r.replicaDir(0)).Exits(t, 2, "format")
	r.start(0, 1, 2, 3)
	r.kill(0)
	run("serve", "--dir", r.replicaDir(0)).Exits(t, 2, "format")
	r.start(0)

	run("put", "greeting", "hello", "--receipt", r.path("receipt"), "--timeout", "1m").OK(t)
	run("get", "greeting", "--commit", "hybrid", "--timeout", "1m").Prints(t, "hello")
	run("verify", r.path("receipt")).OK(t)
	r.run("verify", r.path("receipt")).OK(t)
	r.converge()
	if rules := r.status().Rules; rules != currentRules {
		t.Errorf("a new cluster has the rules %+v", rules)
	}

	// The release takes the permission to observe for a client. It keeps it, and can revoke its holder.
	change := func(args ...string) { run(append(args, "--admin", r.path("admin"), "--timeout", "1m")...).OK(t) }
	mayObserve := func() bool {
		return strings.Contains(r.run("client", "list", "--dir", r.path("client")).OK(t), "may observe")
	}
	run("keygen", "client", "--dir", r.path("alice"), "--name", "alice").OK(t)
	change("client", "add", r.path("alice"))
	if !mayObserve() {
		t.Error("a change by the release dropped the permission to observe")
	}
	run("join", "--dir", r.path("alice"), r.path("client")).OK(t)
	r.converge()
	change("client", "revoke", "client", "--dir", r.path("alice"))
	if mayObserve() {
		t.Error("the permission to observe outlasts its client")
	}
}
