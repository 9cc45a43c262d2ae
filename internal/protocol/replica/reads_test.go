package replica_test

import (
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/read"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

var readLevels = []wire.Level{wire.Final, wire.Hybrid}

// settled has run "a" once, everywhere.
func settled(t testing.TB, settings ...setting) *stage {
	s := newStage(t, 4, append([]setting{upgraded}, settings...)...)
	s.commit("a")
	s.converge()
	return s
}

func TestReadsShareOneUnsignedRoundAndWriteNothing(t *testing.T) {
	s := settled(t)
	n, writes := s.nodes[3], s.nodes[3].store.Applied()+s.nodes[0].store.Applied()
	s.turn(n, func() {
		for range 1000 {
			n.BeginRead(wire.Final)
			n.BeginRead(wire.Hybrid)
		}
	})
	s.expect(len(n.reads) == 0, "no read before the others have answered")
	s.deliver()
	rounds := s.rounds(3)
	s.expect(len(rounds) == 1 && !rounds[0].Signed && rounds[0].Urgent, "one urgent round, not %+v", rounds)
	s.expect(len(n.reads) == 2 && n.store.Applied()+s.nodes[0].store.Applied() == writes, "one view for each level, and no writes")
	ownRead{s, n, wire.Final, 1999}.expect("a=1")
	ownRead{s, n, wire.Hybrid, 2000}.expect("a=1")
	answer, _ := latest[*wire.Position](s)
	s.expect(answer.Attested == nil, "no work for the USIG")
	s.pass(2 * timeout)
	s.expect(len(n.reads) == 2 && len(s.rounds(3)) == 0, "nothing more")
}

func TestAReadWaitsForWhatWasCommittedBeforeItBegan(t *testing.T) {
	s := settled(t)
	early := s.read(3, wire.Final)
	s.deliver(probes)
	s.submit(s.request("a"), 0)
	s.deliver(not(to(3)))
	late := s.read(3, wire.Final)
	s.deliver(reading) // the answers to the earlier round must not serve the later read
	early.expect("a=1")
	late.expect("waits")
	s.deliver()
	late.expect("a=2")
}

func TestNoViewIsMadeThatNoReadNeeds(t *testing.T) {
	s := settled(t)
	s.submit(s.request("a"), 0)
	s.deliver(proposals, to(3))
	for _, level := range []wire.Level{wire.Final, wire.Final, wire.Hybrid} {
		s.read(3, level)
		s.deliver(reading)
	}
	s.deliver()
	reads := s.nodes[3].reads
	s.expect(len(reads) == 2 && reads[0].Through == 3 && reads[1].Through == 3, "one for each level, not %+v", reads)
}

func TestAReaderThatVotesForAnEmptyBlockNeedNotWaitForIt(t *testing.T) {
	o := newSolo(t, 4, upgraded)
	o.runTo(1)
	r, empty := o.read(3, wire.Final), o.nodes[0].traitor.propose(o.tip, o.genesis())
	asked, _ := take[*wire.Probe](o)
	for peer, tip := range []wire.Ref{empty.Ref, o.tip, o.tip} {
		o.hear(peer, &wire.Position{Nonce: asked[0].Nonce, Chains: []wire.Place{{Tip: tip, Busy: o.tip}}})
	}
	r.expect("waits")
	o.hear(0, empty.Proposal)
	r.expect("a=")
}

func TestAFinalReadWaitsForAHybridCommitThatOneReplicaHasSeen(t *testing.T) {
	s := settled(t)
	s.submit(s.request("a"), 0)
	s.deliver(proposals, to(3))
	final, hybrid, elsewhere := s.read(3, wire.Final), s.read(3, wire.Hybrid), s.read(2, wire.Hybrid)
	s.deliver(reading)
	hybrid.expect("a=2")
	final.expect("waits")
	elsewhere.expect("waits")
	s.expect(!s.rounds(2)[0].Urgent, "a hybrid read hurries nobody")
	s.expect(runsOfA(s.nodes[3].View(wire.Final))+runsOfA(s.nodes[3].View(wire.Hybrid)) == "a=1a=2", "stale views of each level")

	s.turn(s.nodes[3], func() { s.nodes[3].Receive(1, wire.Envelope{Message: s.brokenUSIGOf(0)}) })
	alarmed := s.read(3, wire.Hybrid)
	s.deliver(reading)
	alarmed.expect("waits")
	s.deliver()
	for _, r := range []ownRead{final, elsewhere, alarmed} {
		r.expect("a=2")
	}
}

func TestOnlyAFinalReadEndsTheDeferralOfFinality(t *testing.T) {
	s := settled(t)
	s.submit(s.flagged(wire.Command{Early: true, Patient: true, Body: []byte("a")}), 0)
	hybrid := s.read(3, wire.Hybrid)
	s.deliver()
	hybrid.expect("a=2")
	s.expect(runsOfA(s.nodes[3].View(wire.Final)) == "a=1", "finality is deferred")
	final := s.read(3, wire.Final)
	s.deliver()
	final.expect("a=2")
}

func TestReadsInEveryShapeOfCluster(t *testing.T) {
	for name, s := range map[string]*stage{
		"one replica": newStage(t, 1, upgraded), "MinBFT": newStage(t, 3, upgraded, minBFT),
		"two chains": newStage(t, 4, upgraded, twoChains), "linear": newStage(t, 4, upgraded, votes(cluster.VotesLinear)),
	} {
		t.Log(name)
		s.commit("a", "a", "a")
		s.pass(heartbeat)
		for id := range s.nodes {
			r := s.read(id, readLevels[id%2])
			if len(s.nodes) > 1 {
				s.deliver()
			}
			r.expect("a=3")
			s.expect(len(r.n.reads) == 1, "a view for that level only")
		}
		s.pass(timeout)
		for _, n := range s.nodes {
			s.expect(n.NextTick() > s.now, "no timer is left")
		}
	}
}

func TestASilentMemberDelaysOnlyTheFirstRead(t *testing.T) {
	s := settled(t)
	s.cut = all(reading, touching(2))
	first := s.read(3, wire.Final)
	s.within(heartbeat, "a second round", first.ended)
	s.expect(s.now == read.Grace, "a short wait")
	second := s.read(3, wire.Hybrid)
	s.within(0, "a signed round from the start", second.ended)
	first.expect("a=1")
	second.expect("a=1")
	s.pass(timeout)
	s.read(3, wire.Final)
	rounds := s.rounds(3)
	s.expect(len(rounds) == 4 && !rounds[0].Signed && rounds[1].Signed && rounds[2].Signed && !rounds[3].Signed, "signatures for a while, not %+v", rounds)
}

func TestAnAbsurdPositionDelaysAFloodOfReadsByAHeartbeat(t *testing.T) {
	s := settled(t)
	s.tamper = func(p *packet) {
		if m, ok := p.Message.(*wire.Position); ok && p.from == 2 {
			m.Chains[0].Tip.View, m.Chains[0].Busy.View = 99, 99
		}
	}
	var last ownRead
	for range 40 {
		last = s.read(3, wire.Final)
		s.deliver()
	}
	s.expect(len(s.rounds(3)) == 32, "only so many rounds at once")
	s.within(heartbeat, "the reads end", last.ended)
	last.expect("a=1")
}

func TestALyingMemberCannotHideAHybridCommit(t *testing.T) {
	s := settled(t)
	s.submit(s.request("a"), 0)
	s.deliver(proposals, to(1))
	s.cut = either(not(reading), touching(1))
	s.tamper = func(p *packet) {
		if m, ok := p.Message.(*wire.Position); ok && p.from == 0 {
			m.Chains[0] = wire.Place{}
		}
	}
	r := s.read(3, wire.Hybrid)
	s.within(timeout, "the read ends", r.ended)
	r.expect("log")
}

func TestAReplicaThatIsCutOffSendsEachReadToTheLogInTime(t *testing.T) {
	s := settled(t)
	s.cut = touching(3)
	var reads []ownRead
	const step = timeout / 200
	for i := range 450 {
		reads = append(reads, s.read(3, readLevels[i%2]))
		s.pass(step)
		s.expect(reads[0].ended() == (i >= 199), "the first read waits for a view timeout")
		s.expect(i < 400 || reads[i-400].ended(), "none waits for more than two, though its round has made room for later ones")
		s.sent = s.everSent(probes)
	}
	reads[0].expect("log")
	s.expect(len(s.rounds(3)) <= 450*int(step)/int(read.Grace), "rounds are spaced")
	s.within(2*timeout, "the last read ends", reads[449].ended)
	reads[449].expect("log")
	s.expect(s.nodes[3].size("rounds of reads") == 0, "no rounds are left")

	waiting := s.read(3, wire.Final)
	s.pass(heartbeat / 2)
	s.cut = nothing
	s.within(heartbeat, "a lost round is repeated", waiting.ended)
	waiting.expect("a=1")
}

func TestNewReadsWaitALittleForTheRoundUnderWay(t *testing.T) {
	s := settled(t)
	s.delay = func(*packet) time.Duration { return 5 * read.Grace }
	s.read(3, wire.Final)
	s.read(3, wire.Final)
	s.pass(2*read.Grace - 1)
	s.expect(len(s.rounds(3)) == 1, "one round")
	s.pass(time.Microsecond)
	s.expect(len(s.rounds(3)) == 1, "another")
	s.pass(5 * read.Grace)
	s.expect(len(s.rounds(3)) == 0, "no round without a new read")
}

func TestWithoutQueriesOrAStateReadsUseTheLogAtOnce(t *testing.T) {
	for _, o := range []*solo{newSolo(t, 4), outvotedAt(t, 3, upgraded)} {
		o.read(3, wire.Final).expect("log")
		o.hear(0, &wire.Probe{})
		asked, _ := take[*wire.Probe](o)
		answered, _ := take[*wire.Position](o)
		s := o.stage
		s.expect(len(asked) == 0 && len(o.reads) == 1 && len(answered) == 1 == o.config.HasQueries(), "no round, and a position only under rules that have them")
		s.expect(o.View(wire.Final) == nil == o.Info().Repairing, "a stale view unless the state is wrong")
	}
}

func TestAConfigurationThatHasEndedAnswersNoRead(t *testing.T) {
	s := settled(t, changeable)
	s.cut = is[*wire.Endorsement]
	s.submit(s.change(), 0)
	s.pass(0)
	route := s.attach(3, 0)
	reply := tell[*wire.QueryReply](s, 3, route, &wire.Query{Route: route, Level: wire.Final, Bodies: askFor("a")})
	s.expect(len(reply.Results) == 0 && len(reply.Position.Chains) == 1, "only a position, not %+v", reply)
	r := s.read(3, wire.Final)
	s.within(timeout, "the read ends", r.ended)
	r.expect("log")
}

func TestAReplicaThatFailsReleasesTheViewsThatItHadMade(t *testing.T) {
	o := newSolo(t, 1, upgraded)
	w := o.watchStore()
	open := w.open
	o.stopped, w.refuse = func(error) {}, func(*storage.Batch) bool { return true }
	r := o.Replica
	o.turn(o.node, func() {
		r.BeginRead(wire.Final)
		request := o.request("a")
		r.Submit(request.Route(), request)
	})
	o.expect(o.Replica == nil && w.open == open && r.View(wire.Final) == nil, "no view is left or given")
}

// statuses answers the nonces that the replica has asked about, and counts them.
func (u *outside) statuses(down bool) int {
	nonces, answers := u.n.nonces, []usig.Status(nil)
	for i := 0; i < len(nonces) && !down; i++ {
		status, _ := u.counter.Status(nonces[i], 1)
		answers = append(answers, status)
	}
	u.n.nonces = nil
	u.s.turn(u.n, func() { u.n.Statuses(answers) })
	return len(nonces)
}

func TestAnOutsideUSIGSignsAPositionOrIsLeftOut(t *testing.T) {
	s := newStage(t, 4, upgraded)
	u := s.moveUSIGOutside(1)
	s.crash(2)
	s.pass(9 * heartbeat)
	for _, want := range []string{"a=", "log"} {
		r := s.read(3, wire.Final)
		s.within(heartbeat, "a nonce", func() bool { return len(u.n.nonces) > 0 })
		r.expect("waits")
		u.statuses(want == "log")
		s.within(2*read.Grace, "the read ends", r.ended)
		r.expect(want)
	}
}

func TestAReadWaitsForAMemberThatWasHeardLately(t *testing.T) {
	s := newStage(t, 4, upgraded)
	u := s.moveUSIGOutside(1)
	s.pass(heartbeat)
	s.crash(2)
	r := s.read(3, wire.Final)
	s.within(heartbeat, "a nonce", func() bool { return len(u.n.nonces) > 0 })
	u.statuses(true)
	s.pass(heartbeat)
	r.expect("waits")
}

func TestNoReaderCanCrowdOthersOutOfAnOutsideUSIG(t *testing.T) {
	const share, clients = 4 * usig.MaxNonces, 9
	s := newStage(t, 4, upgraded, withClients(clients))
	u, n := s.moveUSIGOutside(1), s.nodes[1]
	probe := wire.Probe{Signed: true}
	expect := func(waiting int, flood func()) {
		t.Helper()
		s.turn(n, func() {
			for range share + 1 {
				flood()
			}
		})
		s.expect(n.size("USIG statuses") == waiting, "%d statuses wait, not %d", waiting, n.size("USIG statuses"))
	}
	for client := range clients {
		route := s.attach(1, client)
		expect(min(client+1, clients-1)*share, func() {
			n.Submit(route, &wire.Query{Route: route, Probe: probe, Level: wire.Final, Bodies: askFor("a")})
		})
	}
	expect(clients*share, func() { n.Receive(0, wire.Envelope{Message: &probe}) })
	for _, route := range []wire.Route{s.attach(1, 0), s.attach(1, 2)} {
		expect((clients+1)*share, func() { n.Submit(route, &wire.Tunnel{Envelope: wire.Envelope{Message: &probe}}) })
	}
	for range (clients + 1) * 4 {
		s.expect(u.statuses(true) == usig.MaxNonces, "one full batch at a time")
	}
	s.expect(u.statuses(true) == 0, "no more")
	expect(share, func() { n.Receive(0, wire.Envelope{Message: &probe}) })
}

func TestAReplicaWhoseUSIGIsLostAnswersUnsigned(t *testing.T) {
	s := settled(t)
	s.moveUSIGOutside(1)
	s.turn(s.nodes[1], func() { s.nodes[1].Receive(0, wire.Envelope{Message: &wire.Probe{Signed: true}}) })
	answer, answered := latest[*wire.Position](s)
	s.expect(answered && answer.Attested == nil && s.nodes[1].nonces == nil, "an unsigned position at once")
}
