package replica_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// asker is a client's connection to one replica.
type asker struct {
	s     *stage
	n     *node
	route wire.Route
}

func (s *stage) asker(id, client int) asker { return asker{s, s.nodes[id], s.attach(id, client)} }

func (a asker) send(messages ...wire.ToReplica) {
	a.s.turn(a.n, func() {
		for _, m := range messages {
			a.n.Submit(a.route, m)
		}
	})
}

func (a asker) query(level wire.Level, slot uint64, names ...string) *wire.Query {
	return &wire.Query{Route: a.route, Level: level, Slot: slot, Bodies: askFor(names...)}
}

func (a asker) subscription(id, from uint64) *wire.Subscribe {
	return &wire.Subscribe{Route: a.route, ID: id, From: from}
}

func describeEvents(m *wire.Events) string {
	text := fmt.Sprintf("%d from %d:", m.ID, m.From)
	for _, e := range m.Events {
		text += " " + e.Topic
	}
	if m.Oldest > 0 {
		text += fmt.Sprint(" oldest ", m.Oldest)
	}
	return text
}

// expect takes the replies to queries and then the events that have come, and compares them in words.
func (a asker) expect(want ...string) {
	a.s.t.Helper()
	var got []string
	for _, m := range heard[*wire.QueryReply](a.s, a.n.id, a.route) {
		text := fmt.Sprint("slot ", m.Slot)
		for _, result := range m.Results {
			text += fmt.Sprintf(" %.7s", result.Value)
		}
		for _, place := range m.Position.Chains {
			text += fmt.Sprint(", position ", place.Tip.Height)
		}
		a.s.expect(m.Nonce == a.route.Nonce && (m.Results == nil || m.Tips[0].Height == m.Slot), "the route's nonce and the state's tips in %+v", m)
		got = append(got, text)
	}
	for _, m := range heard[*wire.Events](a.s, a.n.id, a.route) {
		got = append(got, describeEvents(m))
	}
	a.s.expect(slices.Equal(got, want), "answers %.80q, not %.80q", want, got)
}

func TestAQueryRunsOnceTheStateCoversTheReplicasPosition(t *testing.T) {
	s := settled(t)
	a := s.asker(3, 0)
	writer := a.query(wire.Final, 0, "a", "b", "")
	writer.Bodies[2][1] = 'a'
	a.send(writer)
	a.expect("slot 1 a=1 b= a query, position 1")

	s.submit(s.request("a"), 0)
	s.deliver(proposals, to(3))
	a.send(a.query(wire.Final, 0, "a"), a.query(wire.Hybrid, 0, "a"), a.query(wire.Hybrid, 1, "a"), a.query(wire.Final, 2, "a"))
	a.expect("slot 2 a=2, position 2", "slot 1 a=1")
	s.submit(s.request("a"), 0)
	s.deliver(proposals, to(3))
	s.deliver()
	a.expect("slot 2 a=2, position 2", "slot 2 a=2")
}

func TestAReplyHasTheLatestPositionThatItsStateCovers(t *testing.T) {
	for want, commands := range map[string][]string{"slot 1 a=1, position 2": nil, "slot 1 a=1, position 1": {"a"}} {
		o := newSolo(t, 4, upgraded)
		a, primary := o.asker(3, 0), o.nodes[0].traitor
		first := primary.propose(o.tip, o.genesis(), o.request("a"))
		o.hear(0, first.Proposal)
		a.send(a.query(wire.Final, 0, "a"))
		var requests []*wire.Request
		for _, command := range commands {
			requests = append(requests, o.request(command))
		}
		o.hear(0, primary.propose(first.Ref, o.genesis(), requests...).Proposal)
		o.finalize(first.Ref)
		a.expect(want)
	}
}

func TestAHybridQueryThatWaitsForItsTurnIsNotAnsweredAfterAnAlarm(t *testing.T) {
	s := settled(t)
	s.submit(s.request("a"), 0)
	s.deliver(proposals, to(3))
	a := s.asker(3, 0)
	for _, name := range []string{"a 600000", "a 600000", "a"} {
		a.n.Submit(a.route, a.query(wire.Hybrid, 0, name))
	}
	a.n.Execute()
	s.release(a.n)
	heard[*wire.QueryReply](s, 3, a.route)
	a.send(s.brokenUSIGOf(0))
	a.expect("slot 0, position 2")
}

func TestASignedQueryCarriesTheUSIGsStatus(t *testing.T) {
	s := settled(t)
	a := s.asker(3, 0)
	q := a.query(wire.Final, 0, "a")
	q.Probe = wire.Probe{Nonce: [32]byte{7}, Signed: true}
	p := tell[*wire.QueryReply](s, 3, a.route, q).Position
	s.expect(p.Nonce == q.Probe.Nonce && p.Attested[0].Height == 1 && p.Signature == keyOf("usig", 3).Sign(p.Status().Text(s.config.ID)), "a status in %+v", p)
}

func TestRecentStatesAreKeptOnlyWhileQueriesCome(t *testing.T) {
	s := settled(t)
	s.commit("a")
	s.converge()
	a := s.asker(3, 0)
	s.expect(a.n.size("views") == 0, "no views before the first query")
	a.send(a.query(wire.Final, 1, "a"), a.query(wire.Final, 2, "a"), a.query(wire.Final, 9, "a"))
	a.expect("slot 0", "slot 2 a=2")
	s.commit("a", "a")
	s.pass(timeout / 2)
	a.send(a.query(wire.Final, 2, "a"), a.query(wire.Hybrid, 3, "a"))
	a.expect("slot 2 a=2", "slot 3 a=3")
	s.expect(a.n.size("views") == 3, "a view of each slot")
	s.pass(timeout/2 + 2*heartbeat)
	a.expect("slot 0")
	s.expect(a.n.size("views") == 1, "only the latest view")
	s.pass(timeout / 2)
	s.commit("a")
	s.converge()
	s.expect(a.n.size("views")+a.n.size("waiting queries") == 0, "nothing is left")
}

func TestKeptStatesAreBoundedAndReleased(t *testing.T) {
	s := newStage(t, 1, upgraded)
	o := &solo{stage: s, node: s.nodes[0]}
	w, a := o.watchStore(), s.asker(0, 0)
	open := w.open
	a.send(a.query(wire.Final, 0, "a"))
	for range 260 {
		s.submit(s.request("a"), 0)
	}
	a.send(a.query(wire.Final, 4, "a"), a.query(wire.Final, 5, "a"))
	a.expect("slot 0 a=, position 0", "slot 0", "slot 5 a=5")
	s.expect(w.open == open+256, "256 views, not %d", w.open-open)
	o.Close()
	s.expect(w.open == 0, "%d snapshots are released", w.open)
}

func TestAReplicaThatCannotAnswerGivesItsPositionAtOnce(t *testing.T) {
	o := outvotedAt(t, 3, upgraded)
	a := o.asker(3, 0)
	a.send(a.query(wire.Final, 0, "a"), a.query(wire.Final, 3, "a"), a.query(wire.Final, 9, "a"), a.subscription(1, 0))
	a.expect("slot 0, position 3", "slot 0", "slot 0")
	o.expect(o.size("views") == 0, "no view of a wrong state")

	o = newSolo(t, 4, upgraded, window(1))
	far := wire.Ref{Height: o.lead() + 1, Digest: [32]byte{1}}
	lock := &wire.Certificate{Kind: wire.KindVote, Ref: far}
	for id := range 3 {
		lock.Shares = append(lock.Shares, wire.Share{Replica: id, Signature: o.nodes[id].traitor.sign(wire.KindVote, far)})
	}
	o.hear(0, lock)
	a = o.asker(3, 0)
	a.send(a.query(wire.Final, 0, "a"))
	a.expect(fmt.Sprint("slot 0, position ", far.Height))
}

func TestOnlyAnAttachedRouteIsServedAndOnlyUnderRulesWithQueries(t *testing.T) {
	s := settled(t)
	a, other := s.asker(3, 0), s.asker(3, 1)
	a.send(other.query(wire.Final, 0, "a"), other.subscription(1, 0), a.query(wire.Final, 0))
	other.expect()
	a.expect()

	a = newStage(t, 4).asker(3, 0)
	a.send(a.query(wire.Final, 0, "a"), a.subscription(1, 0))
	a.expect()
}

func TestWhatWaitsIsBoundedForEachKeyAndLeavesRoomForEveryKey(t *testing.T) {
	s := settled(t, withClients(3))
	large := [][]byte{make([]byte, 1<<20-4<<10-32)}
	var askers []asker
	for client, want := range []int{32, 64, 96, 96} {
		a := s.asker(3, client)
		a.send(slices.Repeat([]wire.ToReplica{&wire.Query{Route: a.route, Level: wire.Final, Slot: 9, Bodies: large}}, 40)...)
		s.expect(a.n.size("waiting queries") == want<<20, "%d MiB wait, not %d bytes", want, a.n.size("waiting queries"))
		askers = append(askers, a)
	}
	askers[0].send(askers[0].subscription(1, 0))
	askers[0].expect()
	askers[3].send(askers[3].query(wire.Final, 0, "a"))
	askers[3].expect("slot 1 a=1, position 1")
	s.pass(timeout + heartbeat)
	askers[1].expect(slices.Repeat([]string{"slot 0"}, 32)...)
	s.expect(s.nodes[3].size("waiting queries") == 0, "all is freed")
}

func TestKeysTakeTurnsAndVotesGoInBetween(t *testing.T) {
	s := settled(t)
	heavy, light := s.asker(3, 0), s.asker(3, 1)
	n := heavy.n
	for range 4 {
		n.Submit(heavy.route, heavy.query(wire.Final, 0, "a 600000"))
	}
	n.Submit(light.route, light.query(wire.Final, 0, "a"))
	s.expect(n.Execute() && s.release(n), "there is more to do")
	light.expect("slot 1 a=1, position 1")
	s.expect(len(heard[*wire.QueryReply](s, 3, heavy.route)) == 2, "two heavy queries in one step")
	s.expect(!n.Execute() && s.release(n) && len(heard[*wire.QueryReply](s, 3, heavy.route)) == 2, "the rest in the next")
}

// contradict3 has two peers outvote the state of replica 3. It does not drain.
func (s *stage) contradict3() {
	n := s.nodes[3]
	for _, peer := range []int{1, 2} {
		n.Receive(peer, wire.Envelope{Message: &wire.StateDigest{Slot: n.Info().FinalHeight, Reply: true}})
	}
}

func TestWhatWaitsForItsTurnIsNotServedFromAStateFoundWrong(t *testing.T) {
	s := settled(t)
	s.commit("!x")
	s.pass(2 * timeout)
	a := s.asker(3, 0)
	for _, m := range []wire.ToReplica{a.query(wire.Final, 0, "a 600000"), a.query(wire.Final, 0, "a 600000"), a.query(wire.Final, 0, "a"), a.subscription(1, 1)} {
		a.n.Submit(a.route, m)
	}
	a.n.Execute()
	s.release(a.n)
	heard[*wire.QueryReply](s, 3, a.route)
	s.cut = chunks
	s.turn(a.n, s.contradict3)
	s.expect(a.n.Info().Repairing, "it is outvoted")
	a.expect("slot 0, position 2")
	s.cut = nothing
	s.within(4*timeout, "it is repaired", func() bool { return !a.n.Info().Repairing })
	s.pass(heartbeat)
	a.expect("1 from 1: x")
}

func TestASubscriptionIsAnsweredOnceWithFinalEvents(t *testing.T) {
	s := settled(t)
	a := s.asker(3, 0)
	a.send(a.subscription(1, 9), a.subscription(1, 1), a.subscription(2, 2), a.subscription(3, 4), a.subscription(4, 0))
	a.expect("4 from 0: oldest 1")
	s.submit(s.request("!x", "!y"), 0)
	s.deliver(proposals)
	a.expect()
	s.deliver()
	a.expect("1 from 1: x y", "2 from 2: y")
	s.commit("!z")
	s.converge()
	a.expect()
	a.send(a.subscription(1, 3))
	a.expect("1 from 3: z")

	s.pass(6 * time.Second)
	a.send(a.subscription(5, 4))
	s.pass(5 * time.Second)
	s.commit("!w")
	s.converge()
	a.expect("5 from 4: w")
	s.expect(a.n.size("waiting queries") == 0 && len(a.n.own) == 0, "number 3 has lapsed")
}

func TestASubscriptionThatMovesOnWhileItWaitsForItsTurnGoesOnWaiting(t *testing.T) {
	s := settled(t)
	s.commit("!x 1048576")
	s.converge()
	a := s.asker(3, 0)
	a.n.Submit(a.route, a.subscription(1, 1))
	a.n.Submit(a.route, a.subscription(2, 1))
	a.n.Execute()
	a.send(a.subscription(2, 2))
	a.expect("1 from 1: x")
	s.commit("!y")
	s.converge()
	a.expect("2 from 2: y")
}

func TestEventsComeWithASnapshot(t *testing.T) {
	s := settled(t, frequentCheckpoints)
	s.commit("!x")
	s.crash(3)
	s.pass(2 * timeout)
	s.fill(30, 40)
	s.nodes[3].store = memstore.New()
	s.start(3)
	a := s.asker(3, 0)
	a.send(a.subscription(1, 1))
	s.converge()
	s.expectEvent(replica.SnapshotInstalled, 3)
	a.expect("1 from 1: x")
}
