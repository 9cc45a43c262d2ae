package replica_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// scene is a replica in mid-run: a store, and what it has heard since it started on it.
type scene struct {
	options replica.Options
	store   *memstore.Store
	heard   []*packet
	// next is what came afterward, and request a client's part of that.
	next    []*packet
	request *wire.Request
}

// record plays before, which sets the scene for a replica, and then lets the cluster finish.
func record(s *stage, id int, before func()) scene {
	c := scene{options: s.optionsOf(id), store: s.nodes[id].store.Clone(), request: s.request("a")}
	s.sent = nil
	before()
	c.heard = s.everSent(to(id), func(p *packet) bool { return !slices.Contains(s.flight, p) })
	s.finish(c.request)
	s.converge()
	seen := map[string]int{}
	for _, p := range s.everSent(either(to(id), from(id))) {
		kind := fmt.Sprintf("%T", p.Message)
		if seen[kind]++; !slices.Contains(c.heard, p) && seen[kind] <= 12 {
			c.next = append(c.next, p)
		}
	}
	return c
}

func scenes(t testing.TB) (list []scene) {
	s := newStage(t, 4, blocksOf(1))
	s.commit("a")
	list = append(list, record(s, 2, func() { // a backup amid a stream
		s.flood(6)
		s.deliver(proposals)
	}))
	for _, id := range []int{1, 2} { // the next primary and a backup, amid a view change
		s = newStage(t, 4)
		s.commitAtOne()
		s.moveTo(1, 0, 1, 2, 3)
		s.crash(0)
		list = append(list, record(s, id, func() {
			s.restart(3)
			s.deliver(reports, from(3))
		}))
	}
	s = settled(t)
	list = append(list, record(s, 2, func() { // amid a round of reads, with more to come
		s.read(2, wire.Final)
		s.read(3, wire.Final)
	}))
	s = leftBehind(t)
	return append(list, record(s, 3, func() { // about to fetch a snapshot
		s.cut = chunks
		s.start(3)
		s.pass(timeout / 2)
		s.cut = nothing
	}))
}

// credulous takes any signature under some keys, so that a mutated message is as
// good as one that the keys' faulty owner had signed.
type credulous []crypt.PublicKey

func (keys credulous) Verify(claims ...crypt.Claim) bool {
	return !slices.ContainsFunc(claims, func(c crypt.Claim) bool { return !slices.Contains(keys, c.Key) && !verifier.Verifier.Verify(c) })
}

// FuzzMessages gives a replica two messages from a faulty peer, whose USIG is
// broken too, or from a faulty client.
func FuzzMessages(f *testing.F) {
	scenes := scenes(f)
	for i, c := range scenes {
		previous := wire.EncodeToReplica(c.request)
		for _, p := range c.next {
			sender, data := p.from, wire.EncodeEnvelope(p.Envelope)
			if sender == c.options.ID {
				sender = p.to
			}
			f.Add(uint8(i), uint8(sender), previous, data)
			previous = data
		}
		if !c.options.Config.HasQueries() {
			continue
		}
		route := c.request.Route()
		for _, m := range []wire.ToReplica{
			&wire.Query{Route: route, Probe: wire.Probe{Signed: true}, Level: wire.Hybrid, Bodies: askFor("a")},
			&wire.Query{Route: route, Level: wire.Final, Slot: 1, Bodies: askFor("a")},
			&wire.Subscribe{Route: route}, &wire.Mute{Route: route},
			&wire.Tunnel{Envelope: wire.Envelope{Message: &wire.Status{Chains: make([]wire.Progress, 1), NeedsSnapshot: true}}},
			&wire.Tunnel{Envelope: wire.Envelope{Message: &wire.FetchChunk{Slot: 1}}},
			&wire.Tunnel{Envelope: wire.Envelope{Message: &wire.Fetch{Height: 1}}},
		} {
			f.Add(uint8(i), uint8(0), wire.EncodeToReplica(m), wire.EncodeToReplica(c.request))
		}
	}
	f.Fuzz(func(t *testing.T, which, sender uint8, first, second []byte) {
		c := scenes[int(which)%len(scenes)]
		peer := int(sender) % c.options.Config.N()
		if peer == c.options.ID {
			return
		}
		o, member := c.options, c.options.Config.Replicas[peer]
		o.Store, o.Verifier = c.store.Clone(), credulous{member.Identity, member.USIG, alice.Public()}
		r, err := replica.New(o)
		if err != nil {
			t.Fatal(err)
		}
		defer r.Close()
		var now time.Duration
		turn := func(elapsed time.Duration) {
			now += elapsed
			r.Tick(now)
			for worked := true; worked; worked = r.Execute() {
				out, err := r.Drain()
				if err != nil {
					t.Fatal(err)
				}
				checkSizes(t, r)
				for _, send := range out.Sends {
					if _, err := wire.DecodeEnvelope(wire.EncodeEnvelope(send.Envelope)); err != nil {
						t.Fatalf("the replica sent a malformed %T: %v", send.Message, err)
					}
				}
			}
		}
		for _, p := range c.heard {
			r.Receive(p.from, p.Envelope)
		}
		turn(0)
		for _, data := range [][]byte{first, second} {
			if e, err := wire.DecodeEnvelope(data); err == nil {
				r.Receive(peer, e)
			}
			if m, err := wire.DecodeToReplica(data); err == nil {
				route := c.request.Route()
				if request, ok := m.(*wire.Request); ok {
					route = request.Route()
				}
				r.Attach(route)
				r.Submit(route, m)
			}
			turn(0)
		}
		for range 4 {
			turn(timeout / 8)
		}
	})
}
