package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const timeout = replica.DefaultViewTimeout

// withQuirks returns four replicas that have run one command, each with its quirk. Zero is the right program.
// All count as diverged, because beyond f a replica with the right state may be outvoted too.
func withQuirks(t *testing.T, settings cluster.Settings, quirks ...byte) (*Cluster, *Client) {
	c, client := settle(t, Options{Settings: settings})
	for id, quirk := range quirks {
		c.byID[id].diverged, c.byID[id].quirk = true, quirk
	}
	must(t, c.RunUntil(timeout, client.Swap(1, false).Done))
	must(t, c.RunFor(20*hop))
	return c, client
}

func mend(c *Cluster) {
	for _, h := range c.hosts {
		h.quirk = 0
	}
}

// repairing lists the replicas that say that their state is wrong.
func repairing(c *Cluster) (ids set) {
	for _, h := range c.hosts {
		if c.Info(h.id).Repairing {
			ids = ids.with(h.id)
		}
	}
	return ids
}

// agree reports whether some replicas have one state, and answer from it.
func agree(c *Cluster, ids ...int) func() bool {
	return func() bool {
		return !slices.ContainsFunc(ids, func(id int) bool {
			info := c.Info(id)
			return info.Repairing || info.StateDigest != c.Info(ids[0]).StateDigest
		})
	}
}

// hasGlitch reports whether a replica's state comes from a wrong program.
func hasGlitch(t *testing.T, h *host) bool {
	t.Helper()
	found := false
	must(t, h.disk.Scan(nil, []byte{0xff}, func(key, _ []byte) bool {
		found = len(key) > len(glitchKey) && slices.Equal(key[len(key)-len(glitchKey):], glitchKey)
		return !found
	}))
	return found
}

func wantNoWrites(t *testing.T, c *Cluster) {
	t.Helper()
	must(t, c.RunUntil(10*timeout, func() bool { return c.now-c.lastWrite > 3*timeout }))
	last := c.lastWrite
	if must(t, c.RunFor(20*timeout)); c.lastWrite != last {
		t.Fatalf("an idle cluster wrote at %v, after a silence since %v", c.lastWrite, last)
	}
}

func TestTwoAgainstTwoStopUntilTheWrongPairIsStopped(t *testing.T) {
	for name, settings := range variants {
		for _, wrong := range [][]int{{2, 3}, {0, 1}} {
			t.Run(name+setOf(wrong...).String(), func(t *testing.T) {
				quirks, right := make([]byte, 4), below(4).and(setOf(wrong...).not()).ids()
				quirks[wrong[0]], quirks[wrong[1]] = 1, 1
				c, client := withQuirks(t, settings, quirks...)
				must(t, c.RunUntil(2*timeout, func() bool { return repairing(c) == below(4) }))

				call := client.Swap(1, true)
				must(t, c.RunFor(10*timeout))
				// One crash must not settle the dispute.
				c.Crash(right[0])
				must(t, c.RunFor(10*timeout))
				c.Restart(right[0])
				must(t, c.RunFor(10*timeout))
				if call.Early != nil || call.Done() || repairing(c) != below(4) {
					t.Fatalf("only %v have stopped, and the answers are %v and %v", repairing(c), call.Early, call.Final)
				}
				if c.Count(replica.CheckpointTaken)+c.Count(replica.TransferStarted) > 0 {
					t.Fatal("a replica signed its state or gave it up")
				}

				mend(c)
				c.Crash(wrong[0])
				c.Crash(wrong[1])
				must(t, c.RunUntil(10*timeout, agree(c, right...)))
				c.Restart(wrong[1])
				must(t, c.RunUntil(10*timeout, call.Done))
				must(t, c.RunUntil(10*timeout, agree(c, right[0], right[1], wrong[1])))
				c.Restart(wrong[0])
				must(t, c.RunUntil(10*timeout, agree(c, 0, 1, 2, 3)))
				must(t, c.RunUntil(10*timeout, client.Swap(1, false).Done))
				if installed := c.Count(replica.SnapshotInstalled); installed != 2 || hasGlitch(t, c.byID[wrong[0]]) {
					t.Fatalf("after %d snapshots, want 2, and the right state", installed)
				}
				must(t, c.Check())
			})
		}
	}
}

func TestReplicasThatAllDifferGoOnAndSaySo(t *testing.T) {
	c, client := withQuirks(t, cluster.Settings{}, 1, 2, 3, 4)
	for range 10 {
		must(t, c.RunFor(2*timeout))
		for id := range 4 {
			if differing := c.Info(id).Details.Differing; differing != 3 {
				t.Fatalf("r%d knows of %d that differ, want 3", id, differing)
			}
		}
		must(t, c.RunUntil(10*hop, client.Swap(1, false).Done))
	}
	if c.Count(replica.Diverged)+c.Count(replica.TransferStarted) > 0 {
		t.Fatal("a replica stopped or gave up its state")
	}
	wantNoWrites(t, c)
	must(t, c.Check())
}

func TestTwoThatAreWrongInDifferentWaysAreBothRepaired(t *testing.T) {
	for name, settings := range variants {
		t.Run(name, func(t *testing.T) {
			c, client := withQuirks(t, settings, 1, 0, 2, 0)
			if !hasGlitch(t, c.byID[0]) || !hasGlitch(t, c.byID[2]) {
				t.Fatal("the states are not wrong")
			}
			mend(c)
			must(t, c.RunUntil(2*timeout, func() bool { return repairing(c) == setOf(0, 2) }))
			must(t, c.RunUntil(5*timeout, agree(c, 0, 1, 2, 3)))
			if diverged := c.Count(replica.Diverged); diverged != 2 || hasGlitch(t, c.byID[0]) {
				t.Fatalf("%d replicas were outvoted, want 2, and the right state", diverged)
			}
			must(t, c.RunUntil(timeout, client.Swap(1, false).Done))
			must(t, c.Check())
		})
	}
}

func TestAWrongProgramIsRepairedAtALimitedRateAndThenRests(t *testing.T) {
	const timeouts, commandsPerTimeout = 20, 25
	for _, wrong := range []int{0, 3} {
		c, client := settle(t, Options{})
		c.byID[wrong].diverge(1)
		for range timeouts * commandsPerTimeout {
			call := client.Swap(1, false)
			if must(t, c.RunFor(timeout/commandsPerTimeout)); !call.Done() {
				t.Fatalf("a command had to wait at %v, with r%d wrong", c.now, wrong)
			}
		}
		// Each repair comes at least two view timeouts after the replica was outvoted.
		if installed := c.Count(replica.SnapshotInstalled); installed < 3 || installed > timeouts/2 {
			t.Fatalf("r%d fetched %d snapshots in %d view timeouts", wrong, installed, timeouts)
		}
		wantNoWrites(t, c)
		if !agree(c, 0, 1, 2, 3)() {
			t.Fatalf("r%d rests without the right state\n%s", wrong, c.summary())
		}
		must(t, c.Check())
	}
}

func TestLateRepliesAboutACoveredDifferenceOutvoteNobody(t *testing.T) {
	const wrong, late = 3, 3 * timeout
	c, client := settle(t, Options{})
	replies := 0
	c.Link = func(p Packet) (time.Duration, bool) {
		if m, ok := p.Message.(*wire.StateDigest); ok && m.Reply && p.To == wrong {
			replies++
			return late, true
		}
		return hop, true
	}
	c.byID[wrong].diverge(0)
	client.Swap(1, false)
	must(t, c.RunUntil(2*timeout, func() bool { return replies >= c.Config.Witnesses() }))
	client.submit(command{op: opDelete}, false)
	if must(t, c.RunFor(2*late)); c.Count(replica.Diverged) > 0 || !agree(c, 0, wrong)() {
		t.Fatalf("it was outvoted, or still differs\n%s", c.summary())
	}
}

// A final reply that the client does not wait for is held back for up to two heartbeats.
func TestAnOutvotedReplicaDropsItsPostponedReplies(t *testing.T) {
	for wait := time.Duration(0); wait < timeout; wait += timeout / 16 {
		c, client := settle(t, Options{})
		c.patientOdds = 1
		c.byID[3].diverge(0)
		must(t, c.RunFor(wait))
		client.Swap(1, true)
		if must(t, c.RunFor(2*timeout)); c.Count(replica.Diverged) != 1 {
			t.Fatal("it was not outvoted")
		}
	}
}

// In MinBFT the log's weight counts the values that were overwritten, and it decides where checkpoints fall.
func TestADifferenceThatIsLeftOnlyInTheWeightIsRepaired(t *testing.T) {
	c, client := settle(t, Options{Replicas: 3, Settings: cluster.Settings{Protocol: cluster.MinBFT}})
	c.byID[2].diverge(0)
	must(t, c.RunUntil(timeout, client.Swap(1, false).Done))
	must(t, c.RunUntil(timeout, client.submit(command{op: opDelete}, false).Done))
	if must(t, c.RunFor(10*hop)); agree(c, 0, 2)() {
		t.Fatal("no difference is left")
	}
	must(t, c.RunUntil(5*timeout, agree(c, 0, 1, 2)))
}
