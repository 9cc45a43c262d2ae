//go:build (processes || variants || docker) && unix

package chaos

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

func TestMain(m *testing.M) { os.Exit(proctest.Main(m)) }

func TestProcessFaults(t *testing.T) {
	t.Parallel()
	survive(t, 4, 1)
}

// answers is how many commands must be answered, at each level, during a fault and after it.
const answers = 40

// survive puts n replicas through every fault, or with -short the first few. The first few replicas, as many as read says,
// are read and watched all the time, which costs much CPU. The flags are for `duobft init`, and must leave f at least 1.
func survive(t *testing.T, n, read int, flags ...string) {
	t.Logf("-seed %d", *seed)
	cluster := proctest.Init(t, n, append([]string{"--checkpoint-bytes", "4096", "--view-timeout", "500ms"}, flags...)...)
	o := &ordeal{t: t, cluster: cluster, dice: rand.New(rand.NewPCG(*seed, 1<<32))}
	o.start(read)
	faults := []struct {
		name    string
		inflict func()
	}{
		{"kill the primary", o.killPrimary},
		{"kill all at once", o.killAll},
		{"kill a backup until the log is pruned", o.outlastLog},
		{"freeze the primary", o.freezePrimary},
		{"freeze a backup and the observer", o.freezeBackup},
		{"restart each in turn", o.roll},
	}
	switch {
	case testing.Short() && n > 7:
		faults = faults[:1]
	case testing.Short():
		faults = faults[:3]
	}
	o.load.awaitAnswers(answers)
	o.load.awaitReaders(0)
	for _, i := range o.dice.Perm(len(faults)) {
		t.Logf("%5.1f s: %s", time.Duration(o.load.now()).Seconds(), faults[i].name)
		faults[i].inflict()
		mended := o.load.now()
		o.load.awaitAnswers(answers)
		o.load.awaitCatchUp()
		o.load.awaitReaders(mended)
	}
	o.load.verify()
	for _, g := range []*readers.Gateway{o.observer, o.gateway} {
		requireNoErrors(t, g, g.Process.Log())
	}
	cluster.Stop(cluster.All()...)
	for id, p := range cluster.Replicas {
		requireNoErrors(t, id, p.Log())
	}
}

type ordeal struct {
	t       *testing.T
	cluster *proctest.Cluster
	load    *load
	dice    *rand.Rand
	// servers has etcd's API from each replica.
	servers           []*readers.Server
	observer, gateway *readers.Gateway
}

func (o *ordeal) start(read int) {
	clientDir := o.cluster.ClientDir()
	for id := range o.cluster.Replicas {
		o.servers = append(o.servers, readers.NewServer(o.t, fmt.Sprint("replica ", id)))
		o.cluster.ServeFlags[id] = o.servers[id].ServeFlags(clientDir)
	}
	o.cluster.Start(o.cluster.All()...)
	o.observer, o.gateway = readers.StartObserver(o.t, clientDir), readers.StartGateway(o.t, clientDir)
	o.load = startLoad(o.t, clientDir)
	o.load.read(o.gateway, false)
	o.load.read(o.observer, true)
	for _, server := range o.servers[:read] {
		o.load.read(server, true)
	}
}

func (o *ordeal) backup() int {
	n := len(o.cluster.Replicas)
	return (o.load.awaitPrimary(0).ID + 1 + o.dice.IntN(n-1)) % n
}

// restart first reads the logs that the new processes will replace.
func (o *ordeal) restart(ids ...int) {
	for _, id := range ids {
		requireNoErrors(o.t, id, o.cluster.Replicas[id].Log())
	}
	o.cluster.Start(ids...)
}

func (o *ordeal) killPrimary() {
	old := o.load.awaitPrimary(0)
	o.cluster.Kill(old.ID)
	o.load.awaitAnswers(answers)
	o.load.awaitPrimary(old.View + 1)
	o.restart(old.ID)
}

// outlastLog keeps a replica down for ever longer, until it needs a snapshot to come back. The observer is down for all that time.
func (o *ordeal) outlastLog() {
	id := o.backup()
	o.observer.Process.Kill()
	requireNoErrors(o.t, o.observer, o.observer.Process.Log())
	defer o.observer.Start()
	for _, absence := range []int{5, 10, 20, 40, 80} {
		o.cluster.Kill(id)
		for range absence {
			o.load.awaitAnswers(answers)
		}
		o.restart(id)
		o.load.awaitCatchUp()
		if strings.Contains(o.cluster.Replicas[id].Log(), installed) {
			o.t.Logf("replica %d installed a snapshot, after missing over %d commands", id, absence*answers*len(levels))
			return
		}
	}
	o.t.Fatalf("replica %d never needed a snapshot, so its peers do not prune their logs", id)
}

func (o *ordeal) killAll() {
	o.cluster.Kill(o.cluster.All()...)
	o.load.await("a client to give up", 1, unanswered)
	o.restart(o.cluster.All()...)
}

func (o *ordeal) freezePrimary() {
	old := o.load.awaitPrimary(0)
	o.load.pause(o.servers[old.ID], o.cluster.Replicas[old.ID], func() {
		o.load.awaitAnswers(answers)
		o.load.awaitPrimary(old.View + 1)
	})
}

func (o *ordeal) freezeBackup() {
	id := o.backup()
	o.load.pauseUntilCaught(o.servers[id], o.cluster.Replicas[id], func() {
		o.load.pauseUntilCaught(o.observer.Server, o.observer.Process, func() { o.load.awaitAnswers(5 * answers) })
	})
}

// roll does not wait for one replica to catch up before it stops the next.
func (o *ordeal) roll() {
	for _, id := range o.dice.Perm(len(o.cluster.Replicas)) {
		o.cluster.Stop(id)
		o.restart(id)
		o.load.awaitAnswers(answers / 4)
	}
}
