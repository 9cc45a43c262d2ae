package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// enact makes a change, and waits until the client has had a command run under it.
func enact(t *testing.T, c *Cluster, client *Client, edit func(next *cluster.Config)) *Call {
	t.Helper()
	next := c.Config.Draft(membership.Now)
	edit(next)
	c.admins.propose(c.Config, next)
	must(t, c.RunUntil(time.Minute, func() bool { return c.admins.finished() && client.epoch == c.epoch }))
	call := client.Swap(0, true)
	must(t, c.RunUntil(time.Minute, call.Done))
	if c.Config.Number != next.Number {
		t.Fatalf("in configuration %d, want %d", c.Config.Number, next.Number)
	}
	return call
}

func TestFourToSevenToFourWithoutTheFirstThree(t *testing.T) {
	c, client := settle(t, Options{joiners: 3, SyncDelay: hop})
	must(t, c.RunUntil(time.Second, client.Swap(0, true).Done))
	enact(t, c, client, func(next *cluster.Config) {
		for id := 4; id < 7; id++ {
			c.addHost(id).start()
			next.Replicas = append(next.Replicas, describeReplica(id))
		}
		next.Faults = 2
	})
	enact(t, c, client, func(next *cluster.Config) { next.Replicas, next.Faults = next.Replicas[3:], 1 })
	must(t, c.RunUntil(time.Minute, func() bool { return !slices.ContainsFunc(c.hosts[:3], func(h *host) bool { return !h.retired }) }))
	// A client with only the cluster file finds the rest through the one member that it names.
	late := c.AddClient()
	must(t, c.RunUntil(time.Minute, late.Swap(0, false).Done))
	c.Crash(3)
	must(t, c.RunUntil(time.Minute, late.Swap(0, false).Done))
	must(t, c.Check())
}

func TestHybridAnswersResumeOnceAConvictedUSIGIsReplaced(t *testing.T) {
	const cheat = 3
	c, client := settle(t, Options{Byzantine: []int{cheat}, USIGs: OwnBroken})
	statement := func(digest byte) usig.Statement {
		s := usig.Statement{Position: usig.Position{Height: 9}, Digest: [32]byte{digest}}
		s.Signature = c.LeakedUSIG(cheat).Sign(s.Text(c.Config.ID))
		return s
	}
	c.Inject(cheat, 0, &wire.Evidence{Replica: cheat, A: statement(1), B: statement(2)}, 0, 1, 2)
	must(t, c.RunUntil(time.Second, func() bool { return c.Count(replica.Accused) == 3 }))

	if call := enact(t, c, client, func(*cluster.Config) {}); call.Early != nil || !call.Final.Alarm {
		t.Fatal("a change that kept the convicted key ended the alarm")
	}
	call := enact(t, c, client, func(next *cluster.Config) { next.Replicas[cheat].USIG = c.byID[cheat].newUSIG(false) })
	if call.Early == nil || call.Final.Alarm {
		t.Fatal("the alarm outlived the convicted key")
	}
	must(t, c.Check())
}

func TestOrderKeepsAHybridCommitThatOnlyLostUSIGsAttested(t *testing.T) {
	c, client := settle(t, Options{OutsideUSIG: []int{0, 1}})
	timely := c.Link
	c.Link = func(p Packet) (time.Duration, bool) {
		kind, _ := classify(p.Message)
		return hop, kind&normalCase == 0 || p.To < 2
	}
	call := client.Swap(0, true)
	must(t, c.RunUntil(time.Second, func() bool { return call.Early != nil }))
	c.byID[0].loseUSIGs()
	c.byID[1].loseUSIGs()
	c.admins.giveOrder(false)
	must(t, c.RunUntil(time.Minute, func() bool { return c.counts["order: followed"] == c.Config.N() }))
	c.Link = timely
	must(t, c.RunUntil(time.Minute, func() bool { return call.Done() && c.admins.finished() }))
	if c.Config.Number != 1 || c.Count(replica.Rollback) > 0 {
		t.Fatalf("in configuration %d after %d rollbacks, want 1 and none", c.Config.Number, c.Count(replica.Rollback))
	}
	must(t, c.Check())
}

func TestAChangeFromBeforeAnOrderCannotBringBackLostEnclaves(t *testing.T) {
	c, client := settle(t, Options{enclaves: true})
	timely := c.Link
	c.Link = func(p Packet) (time.Duration, bool) {
		kind, _ := classify(p.Message)
		return hop, kind&(requests|forwards) == 0
	}
	change := c.admins.propose(c.Config, c.Config.Draft(membership.Now))
	c.byID[0].loseUSIGs()
	c.byID[1].loseUSIGs()
	c.admins.giveOrder(false)
	must(t, c.RunUntil(time.Minute, func() bool { return c.counts["order: followed"] == c.Config.N() }))
	c.Link = timely
	if must(t, c.RunUntil(time.Minute, c.admins.finished)); change.accepted {
		t.Fatal("the change took effect")
	}
	must(t, c.RunUntil(time.Minute, client.Swap(0, false).Done))
}
