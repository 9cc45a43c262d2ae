package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// observed returns a cluster with queries and one observer, in which a client's first command has been answered.
func observed(t *testing.T, o Options) (*Cluster, *Client, *host) {
	o.Rules, o.observers = appVersion(1), true
	c, client := settle(t, o)
	observer := c.addObserver()
	observer.start()
	must(t, c.RunUntil(time.Second, client.Swap(0, true).Done))
	return c, client, observer
}

func peek(level wire.Level) *read { return &read{level: level, command: command{op: opPeek}} }

func TestIdleReadsUseNeitherTheLogNorADisk(t *testing.T) {
	for name, settings := range variants {
		for _, down := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", one down: ", down), func(t *testing.T) {
				c, client, observer := observed(t, Options{Settings: settings, OutsideUSIG: []int{1}})
				must(t, c.RunFor(c.options.ViewTimeout))
				if down {
					c.Crash(3)
				}
				nodes := []*host{c.byID[0], c.byID[1], observer}
				for _, level := range []wire.Level{wire.Hybrid, wire.Final} {
					c.checkReadsWriteNothing(c.options.ViewTimeout/8, func() {
						for _, h := range nodes {
							h.ownClient()
							h.read(peek(level))
						}
						client.query(peek(level), false)
					})
				}
				must(t, c.Check())
				if got, want := len(c.reads.promised), 2*(len(nodes)+1); got != want {
					t.Fatalf("%d reads returned, want %d", got, want)
				}
			})
		}
	}
}

func TestQueriesThatWriteChangeNothing(t *testing.T) {
	c, client, observer := observed(t, Options{})
	for way := range byte(3) {
		scribble := func() *read { return &read{level: wire.Final, command: command{op: opScribble, key: way}} }
		client.query(scribble(), false)
		client.query(scribble(), true)
		observer.read(scribble())
	}
	must(t, c.RunUntil(time.Second, c.reads.settled))
	must(t, c.RunUntil(time.Second, client.Swap(0, false).Done))
	client.query(&read{level: wire.Final, nextEvent: true}, false)
	client.subscribe(1, 0)
	must(t, c.RunUntil(time.Second, func() bool { return c.reads.settled() && c.subscribersHave(c.reads.acknowledged.events) }))
	must(t, c.Check())
	if refused, history := c.counts["read: refused for writing"], c.reads.acknowledged; refused != 9 || history.length != 2 {
		t.Fatalf("%d queries were refused, and %d commands are left, want 9 and 2", refused, history.length)
	}
}

func TestFloodsFromReadersStayWithinTheLimits(t *testing.T) {
	c, client, observer := observed(t, Options{OutsideUSIG: []int{0}})
	attacker := &byzantineClient{Client: c.dial(c.newClient(byzantineClientKey)), rng: newRandom(1, "rogue")}
	must(t, c.RunFor(hop))
	attacker.attackReaders("flood of tunnels", c.byID[0], 300)
	attacker.attackReaders("flood of queries", c.byID[0], 3000)
	attacker.attackReaders("flood of subscriptions", c.byID[1], 30_000)
	must(t, c.RunUntil(c.options.ViewTimeout/8, client.Swap(0, false).Done))
	c.Crash(3) // so that the flooded members must answer
	client.query(peek(wire.Final), false)
	observer.read(peek(wire.Final))
	must(t, c.RunUntil(c.options.ViewTimeout, c.reads.settled))
	must(t, c.Check())
}

func TestASubscriberThatIsTooFarBehindIsToldSo(t *testing.T) {
	c, client := settle(t, Options{Replicas: 1, Rules: appVersion(1), Settings: cluster.Settings{CheckpointBytes: 1 << 30}})
	for range 64/loudEvents + 1 {
		must(t, c.RunUntil(time.Second, client.submit(command{op: opLoud}, false).Done))
	}
	for _, client := range []*Client{client, c.byID[0].ownClient()} {
		late := client.subscribe(1, 0)
		must(t, c.RunUntil(time.Second, func() bool { return late.oldest > 0 }))
		kept := client.subscribe(late.oldest, c.options.ViewTimeout)
		must(t, c.RunUntil(2*c.options.ViewTimeout, func() bool { return kept.next > late.oldest }))
		kept.end()
	}
}

func TestFalseReadsAndEventsAreCaught(t *testing.T) {
	result := func(value uint64, h *history) wire.Result {
		return wire.Result{Outcome: wire.OK, Value: peekResult(value, 1, h.digest)}
	}
	for _, test := range []struct {
		name, check string
		misdeed     func(c *Cluster, end func(wire.Level, wire.Result), latest *history)
	}{
		{"an old state", "stale read", func(_ *Cluster, end func(wire.Level, wire.Result), latest *history) {
			end(wire.Final, result(0, latest.earlier))
		}},
		{"a wrong value", "linearizability", func(_ *Cluster, end func(wire.Level, wire.Result), latest *history) {
			end(wire.Final, result(0, latest))
		}},
		{"a hybrid state for a final read", "uncommitted read", func(_ *Cluster, end func(wire.Level, wire.Result), latest *history) {
			end(wire.Hybrid, result(latest.register(0), latest))
		}},
		{"a history that forks", "linearizability", func(c *Cluster, end func(wire.Level, wire.Result), _ *history) {
			end(wire.Final, result(0, c.execution.histories[c.execution.extend(0, command{op: opRead, id: 99}, 0)]))
		}},
		{"an event that is not final", "events", func(c *Cluster, _ func(wire.Level, wire.Result), latest *history) {
			c.checkEvent("c0", 1, latest.last.event(latest.digest, 0))
		}},
		{"another event", "events", func(c *Cluster, _ func(wire.Level, wire.Result), latest *history) {
			c.execution.final = latest
			c.checkEvent("c0", 1, latest.last.event(latest.digest, 1))
		}},
		{"a needless drop", "events", func(c *Cluster, _ func(wire.Level, wire.Result), latest *history) {
			c.execution.final = latest
			c.checkDropped("c0", 1, 2)
		}},
	} {
		t.Run(test.name, func(t *testing.T) {
			c, client := settle(t, Options{Rules: appVersion(1)})
			must(t, c.RunUntil(time.Second, client.Swap(0, false).Done))
			r := peek(wire.Final)
			c.reads.begin(r)
			clear(c.reads.given)
			test.misdeed(c, func(given wire.Level, result wire.Result) {
				c.reads.noteGiven(c.epoch, given, result)
				c.reads.end(r, result, true)
			}, c.reads.acknowledged)
			wantViolation(t, c.Check(), test.check)
		})
	}
}
