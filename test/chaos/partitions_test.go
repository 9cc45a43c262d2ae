//go:build docker && linux

package chaos

import (
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/test/readers"
)

// viewTimeout is long enough that a busy machine does not change the view by itself.
const viewTimeout = 4 * time.Second

func TestPartitions(t *testing.T) {
	const n = 4
	c := startContainers(t, n, "--checkpoint-bytes", "4096", "--view-timeout", viewTimeout.String())
	clientDir := clusterdir.ClientDir(c.dir)
	l := startLoad(t, clientDir)
	l.read(readers.StartObserver(t, clientDir), false)
	l.read(readers.StartGateway(t, clientDir), false)
	for _, server := range c.servers {
		l.read(server, false)
	}
	settle := func(next string) {
		healed := l.now()
		l.awaitAnswers(answers)
		l.awaitCatchUp()
		l.awaitReaders(healed)
		t.Logf("%5.1f s: %s", time.Duration(l.now()).Seconds(), next)
	}
	// outlast keeps a partition up until replicas have had time to give up on a primary.
	outlast := func(match func(operation) bool) {
		end := l.now() + int64(viewTimeout*3/2)
		l.await("the partition to outlast the view timeout", 1, func(op operation) bool { return op.start > end && match(op) })
	}

	settle("isolate a backup")
	primary := l.awaitPrimary(0)
	backup := (primary.ID + 1 + int(*seed%(n-1))) % n
	heal := c.partition(backup)
	outlast(answeredAt(client.Strongest))
	l.awaitAnswers(5 * answers)
	l.awaitStatus("the isolated backup to be seen behind", func(replicas []client.ReplicaStatus) bool {
		return replicas[backup].Reachable && replicas[backup].FinalHeight+answers < replicas[primary.ID].FinalHeight
	})
	heal()

	settle("isolate the primary")
	if now := l.awaitPrimary(0); now.View != primary.View {
		t.Fatalf("isolating a backup moved the cluster from view %d to %d", primary.View, now.View)
	}
	heal = c.partition(primary.ID)
	l.awaitAnswers(answers)
	primary = l.awaitPrimary(primary.View + 1)
	heal()

	settle("split two and two")
	heal = c.partition(primary.ID, (primary.ID+1)%n)
	split := l.now()
	outlast(func(op operation) bool { return op.level == client.Strongest })
	// A read needs no commit, and the client reaches both sides. The history shows whether its answer is right.
	if final := l.count(split, func(op operation) bool { return op.verb != get && answeredAt(client.Strongest)(op) }); final > 0 {
		t.Fatalf("%d writes sent during the split got BFT answers", final)
	}
	heal()

	settle("verify")
	l.verify()
	var logs strings.Builder
	for id := range n {
		log := c.log(id)
		requireNoErrors(t, id, log)
		logs.WriteString(log)
	}
	t.Logf("%d snapshots were installed", strings.Count(logs.String(), installed))
}
