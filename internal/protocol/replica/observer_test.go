package replica_test

import (
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// observer is the host of one. It is not among the stage's nodes, so it moves only in its own methods.
type observer struct {
	*node
	s     *stage
	route wire.Route
	sends []replica.Send
	// deaf loses what it matches of the members' messages.
	deaf rule
}

func (s *stage) observer() *observer {
	o := &observer{s: s, route: s.connection(), deaf: nothing, node: &node{id: replica.ObserverID, store: memstore.New()}}
	o.interrupt = func(out replica.Output) bool {
		o.sends = append(o.sends, out.Sends...)
		out.Sends = nil
		s.emit(o.node, out)
		return true
	}
	o.start()
	return o
}

func (o *observer) start() {
	options := o.s.options
	options.Config, options.ID, options.Store, options.Verifier, options.App = o.s.config, o.id, o.store, verifier, journal
	options.Observer = func(e replica.Event) { o.s.observe(o.node, e) }
	var err error
	o.Replica, err = replica.New(options)
	o.s.expect(err == nil, "the observer starts: %v", err)
}

func (o *observer) turn(input func()) {
	o.Tick(o.s.now)
	input()
	for worked := true; worked; o.s.release(o.node) {
		o.s.release(o.node)
		worked = o.Execute()
	}
}

// exchange carries messages both ways until there are none. No time passes.
func (o *observer) exchange() {
	for o.turn(func() {}); ; {
		sends, quiet := o.sends, len(o.sends) == 0
		o.sends = nil
		for _, n := range o.s.running() {
			for _, send := range sends {
				switch send.Message.(type) {
				case *wire.Status, *wire.Probe, *wire.Fetch, *wire.FetchChunk, *wire.Evidence:
				default:
					o.s.t.Fatalf("the observer sent a %T", send.Message)
				}
				if send.To == n.id || send.To == replica.Everyone {
					o.s.turn(n, func() { n.Submit(o.route, &wire.Tunnel{Envelope: send.Envelope}) })
				}
			}
			for _, m := range heard[*wire.Tunnel](o.s, n.id, o.route) {
				e, err := wire.DecodeEnvelope(wire.EncodeEnvelope(m.Envelope))
				if quiet = false; err != nil || !o.deaf(&packet{Envelope: e, from: n.id}) {
					o.s.expect(err == nil, "a well-formed message: %v", err)
					o.turn(func() { o.Receive(n.id, e) })
				}
			}
		}
		if quiet {
			return
		}
	}
}

// run is the stage's, with the observer in it.
func (o *observer) run(limit time.Duration, done func() bool) bool {
	for end := o.s.now + limit; ; o.s.pass(max(time.Microsecond, min(o.NextTick()-o.s.now, end-o.s.now, heartbeat/2))) {
		if o.exchange(); done() || o.s.now >= end {
			return done()
		}
	}
}

func (o *observer) pass(d time.Duration) { o.run(d, func() bool { return false }) }

func (o *observer) level() bool { return o.Info().StateDigest == o.s.nodes[0].Info().StateDigest }

func (o *observer) catchUp(limit time.Duration) {
	o.s.t.Helper()
	o.s.expect(o.run(limit, o.level), "the observer catches up within %v, and is not left at %d", limit, o.Info().FinalHeight)
}

func (o *observer) saw(kind replica.EventKind) bool {
	return slices.ContainsFunc(o.events, func(e replica.Event) bool { return e.Kind == kind })
}

func (o *observer) read(level wire.Level) ownRead {
	r := ownRead{s: o.s, n: o.node, level: level}
	o.turn(func() { r.ticket = o.BeginRead(level) })
	o.exchange()
	return r
}

// following has an observer that is level with the members, and has an allowance at each.
func following(s *stage) *observer {
	o := s.observer()
	o.pass(2 * heartbeat)
	o.catchUp(timeout)
	return o
}

func TestAnObserverFollowsWithoutDelay(t *testing.T) {
	for _, s := range []*stage{settled(t), settled(t, twoChains), newStage(t, 3, upgraded, minBFT), newStage(t, 1, upgraded)} {
		o := following(s)
		request := s.request("b", "!x")
		o.SetOwn(request.Route())
		o.SubmitOwn(&wire.Subscribe{ID: 1, From: 1})
		o.Attach(request.Route())
		o.Submit(request.Route(), &wire.Query{Route: request.Route(), Level: wire.Final, Bodies: askFor("a")})
		s.finish(request)
		s.converge()
		o.catchUp(time.Millisecond)
		o.own = slices.DeleteFunc(o.own, func(m wire.ToClient) bool { r, ok := m.(*wire.Reply); return ok && r.Level == wire.Hybrid })
		s.expectOwn(o.node, "final 1", "1 from 1: x")
		s.expect(s.nodes[0].Vitals().Observers == 1 && !slices.Contains(o.Vitals().Heard, false), "each side knows of the other")
		s.expect(!slices.ContainsFunc(o.answers, func(a replica.Answer) bool { _, ok := a.Message.(*wire.QueryReply); return ok }), "it serves no client")
		o.read(wire.Final).expect(runsOfA(s.nodes[0].View(wire.Final)))
	}
}

func TestAnObserversReadsWaitForFinalityAndHurryIt(t *testing.T) {
	s := settled(t)
	o := following(s)
	s.submit(s.flagged(wire.Command{Early: true, Patient: true, Body: []byte("a")}), 0)
	s.deliver()
	r := o.read(wire.Hybrid)
	r.expect("waits")
	s.deliver()
	o.exchange()
	r.expect("a=2")
}

func TestAnObserverGetsOverLostMessagesASilentMemberAndACrash(t *testing.T) {
	s := settled(t)
	o := following(s)
	s.commit("a") // so that it learns how quick the link is
	o.catchUp(time.Millisecond)
	o.deaf = is[*wire.Proof]
	s.commit("a")
	s.converge()
	o.pass(time.Millisecond)
	o.deaf = from(1)
	o.catchUp(heartbeat + heartbeat/4)
	s.commit("a")
	o.store.Crash()
	o.start()
	o.catchUp(timeout)

	// When all is idle, only statuses are sent, once in a heartbeat.
	o.pass(2 * heartbeat)
	o.deaf = func(p *packet) bool { s.expect(statuses(p), "no %T", p.Message); return false }
	o.pass(3 * heartbeat)
	o.turn(func() {})
	s.expect(len(o.sends) == 0, "nothing more from the observer")
}

func TestAnObserverFetchesASnapshotAndPrunesItsLog(t *testing.T) {
	for _, n := range []int{1, 4} {
		s := newStage(t, n, upgraded, frequentCheckpoints, chunksOf(1000))
		s.fill(30, 40)
		s.expectEvent(replica.LogPruned, 0)
		o := s.observer()
		o.catchUp(5 * timeout)
		s.expect(o.saw(replica.SnapshotInstalled), "a snapshot")
		o.events = nil
		for i := 0; !o.saw(replica.LogPruned); i++ {
			s.expect(i < 40, "it prunes")
			s.commit("a")
			o.pass(heartbeat / 2)
		}
		s.expect(!o.saw(replica.SnapshotInstalled), "no second snapshot")
	}
}

func TestAnObserverHearsOfABrokenUSIG(t *testing.T) {
	s := settled(t)
	o := following(s)
	s.turn(s.nodes[0], func() { s.nodes[0].Receive(1, wire.Envelope{Message: s.brokenUSIGOf(2)}) })
	s.expect(o.run(timeout, func() bool { return o.Vitals().Alarm }), "the alarm")
}

func TestAnObserverIsSentTheLastBlocksOfAConfiguration(t *testing.T) {
	for _, missed := range []bool{false, true} {
		s := settled(t, changeable)
		o := following(s)
		s.commit("a", "a")
		change := s.submit(s.change(), 0)
		s.deliver()
		member := s.nodes[0]
		update := member.next
		s.expect(update != nil, "the members have moved on")
		member.SetOwn(change.Route())
		s.turn(member, func() { member.SubmitOwn(change) })
		s.expectOwn(member)
		if missed {
			o.deaf = proposals
		}
		o.exchange()
		s.expect(o.level() != missed && o.next == nil, "it has the last blocks unless they were lost, and stays")
		o.turn(func() { s.expect(o.Offer(update) == nil, "it takes the handover") })
		if missed {
			o.pass(timeout/2 - heartbeat)
			s.expect(o.next == nil, "it waits a little for them")
			o.pass(2 * heartbeat)
		}
		s.expect(slices.Equal(o.next, update), "it moves on")
		s.config, _ = membership.Follow(s.config, update, verifier)
		o.start()
		s.expect(o.View(wire.Final) == nil == missed, "it has the next configuration's state unless it missed them")
	}
}

// tunnel sends what an observer might, and takes all that the member has sent back.
func (a asker) tunnel(messages ...wire.Message) (answers []*packet) {
	for _, m := range messages {
		a.send(&wire.Tunnel{Envelope: wire.Envelope{Message: m}})
	}
	for _, m := range heard[*wire.Tunnel](a.s, a.n.id, a.route) {
		answers = append(answers, &packet{Envelope: m.Envelope})
	}
	return answers
}

func countOf(r rule, packets []*packet) int {
	return len(slices.DeleteFunc(slices.Clone(packets), not(r)))
}

func (a asker) admitted() bool { return countOf(positions, a.tunnel(&wire.Probe{})) == 1 }

func TestOnlyAllowedObserversAreAdmittedAndOnlySoMany(t *testing.T) {
	s := settled(t, withClients(2))
	n := s.nodes[3]
	s.expect(!s.asker(3, 1).admitted() && !asker{s, n, wire.Route{Client: alice.Public()}}.admitted(), "neither bob, nor a route that is not attached")
	first := s.asker(3, 0)
	for _, e := range []wire.Envelope{{Config: 1}, {Chain: -1}, {Chain: 1}} {
		e.Message = &wire.Fetch{}
		first.send(&wire.Tunnel{Envelope: e})
	}
	s.expect(n.Vitals().Observers == 0 && first.admitted(), "only a message for this configuration and one of its chains admits")
	for _, c := range []struct{ client, total int }{{0, peers.MaxObservers / 2}, {2, peers.MaxObservers}, {3, peers.MaxObservers}} {
		for range peers.MaxObservers/2 + 1 {
			s.asker(3, c.client).admitted()
		}
		s.expect(n.Vitals().Observers == c.total, "%d observers, not %d", c.total, n.Vitals().Observers)
	}
	n.Detach(s.attach(3, 0))
	n.Detach(first.route)
	s.pass(heartbeat)
	s.expect(len(first.tunnel()) == 0 && s.asker(3, 0).admitted() && !s.asker(3, 3).admitted(), "one that leaves makes room for one")
	s.expect(len(s.everSent(positions)) == 0, "none that is refused passes for a member")

	s = newStage(t, 4, func(s *stage) { s.config.Clients[0].Observer = true })
	a := s.asker(3, 0)
	a.tunnel(&wire.Status{})
	s.expect(a.n.Vitals().Observers == 0, "none under rules without queries")
}

func TestAnObserverCannotVoteOrChangeTheView(t *testing.T) {
	s := settled(t)
	s.submit(s.request("a"), 0)
	b := s.lastBlock()
	s.lose()
	asking := &wire.Status{Chains: slices.Repeat([]wire.Progress{{Requested: 5}}, 3), Executed: 1 << 63, Transfer: 1 << 63, Accused: []int{99}}
	for range 4 {
		s.asker(3, 0).tunnel(b.Proposal, asking, &wire.Status{}, &wire.Forward{Request: s.request("b")}, &wire.SignedCheckpoint{}, &wire.Position{}, &wire.Chunk{})
		s.asker(3, 0).tunnel(asking)
	}
	s.expect(len(s.flight) == 0, "it sends its peers nothing")
	s.cut = touching(3)
	s.pass(3 * heartbeat)
	s.expect(s.view(3).View == 0 && s.nodes[3].Info().HybridHeight == 1, "it is where it was")
}

func TestAllObserversShareOnePeersAllowance(t *testing.T) {
	const size = 1 << 20
	s := newStage(t, 1, upgraded)
	s.commit(heavy("a", size-1000))
	s.submit(s.request("b"), 0)
	fetch := &wire.Fetch{Height: 1, Digest: s.final[1].Digest}
	served := func(a asker, tries int) int {
		return countOf(proposals, a.tunnel(slices.Repeat([]wire.Message{fetch}, tries)...))
	}
	greedy, modest := s.asker(0, 0), s.asker(0, 0)
	s.expect(served(greedy, 1)+served(modest, 1) == 0, "nothing before a heartbeat, so that connecting again gains nothing")
	s.pass(heartbeat)
	s.expect(served(greedy, 20) == peers.Allowance/size/2 && served(modest, 1) == 1, "an equal share for each")

	var crowd []asker
	for range 40 {
		crowd = append(crowd, s.asker(0, 0))
		served(crowd[len(crowd)-1], 1)
	}
	total := 0
	for range 4 {
		s.pass(heartbeat)
		for _, a := range crowd {
			total += served(a, 2)
		}
	}
	s.expect(total >= 3*peers.Allowance/size && total <= 4*peers.Allowance/size+1, "about four allowances in four heartbeats, not %d MiB", total)
}

func TestARequestForAChunkWaitsForTheAllowanceUnlessItsObserverLeaves(t *testing.T) {
	s := settled(t)
	gone, staying := s.asker(3, 0), s.asker(3, 0)
	s.expect(countOf(chunks, append(gone.tunnel(&wire.FetchChunk{Slot: 7}), staying.tunnel(&wire.FetchChunk{Slot: 7})...)) == 0, "no allowance yet")
	gone.n.Detach(gone.route)
	heir := s.asker(3, 0)
	heir.admitted()
	s.pass(heartbeat)
	s.expect(countOf(chunks, staying.tunnel()) == 1 && countOf(chunks, heir.tunnel()) == 0, "an answer only for the one that asked and stayed")
}

func TestProofsForManyObserversAreSpaced(t *testing.T) {
	s := newStage(t, 1, upgraded)
	s.pass(time.Millisecond)
	a := s.asker(0, 0)
	a.admitted()
	for range 39 {
		s.asker(0, 0).admitted()
	}
	s.flood(5)
	s.pass(9 * time.Millisecond)
	s.expect(countOf(is[*wire.Proof], a.tunnel()) == 1, "the first proof only")
	s.pass(2 * time.Millisecond)
	last := a.tunnel()
	s.expect(len(last) == 1 && last[0].Message.(*wire.Proof).Ref().Height == 5, "then one for all the rest")
}

func TestTheLastBlocksGoOnceToThoseThatCanUseThem(t *testing.T) {
	s := settled(t, changeable)
	s.cut = is[*wire.Endorsement]
	behind, stateless, unheard := s.asker(3, 0), s.asker(3, 0), s.asker(3, 0)
	behind.tunnel(&wire.Status{Chains: make([]wire.Progress, 1)})
	stateless.tunnel(&wire.Status{NeedsSnapshot: true})
	unheard.admitted()
	s.pass(heartbeat)
	s.commit("a") // its proof holds the next one back
	s.converge()
	for _, a := range []asker{behind, stateless, unheard} {
		a.tunnel()
	}
	s.submit(s.change(), 0)
	s.pass(2 * heartbeat)
	sent, blocksOrProofs := behind.tunnel(), either(proposals, is[*wire.Proof])
	s.expect(countOf(proposals, sent) == 3 && countOf(blocksOrProofs, sent) == 4, "one proof and three blocks")
	s.expect(countOf(blocksOrProofs, append(stateless.tunnel(), unheard.tunnel()...)) == 0, "none for the others")
}

func TestTheLogIsKeptForAnObserverThatIsCatchingUp(t *testing.T) {
	s := newStage(t, 1, upgraded, frequentCheckpoints)
	s.asker(0, 0).tunnel(&wire.Status{})
	s.asker(0, 0).tunnel(&wire.Status{})
	s.fill(28, 40)
	s.expectNo(replica.LogPruned)
	s.fill(12, 40)
	s.expectEvent(replica.LogPruned, 0)
}
