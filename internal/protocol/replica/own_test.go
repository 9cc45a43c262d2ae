package replica_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// expectOwn takes what a node has told its own client, and compares it in words.
func (s *stage) expectOwn(n *node, want ...string) {
	s.t.Helper()
	var got []string
	for _, message := range n.own {
		switch m := message.(type) {
		case *wire.Events:
			got = append(got, describeEvents(m))
		case *wire.Reply:
			got = append(got, fmt.Sprintf("%s %s", [...]string{wire.Voted: "voted", wire.Hybrid: "hybrid", wire.Final: "final"}[m.Level], m.Results[0].Value))
		}
	}
	n.own = nil
	s.expect(slices.Equal(got, want), "own answers %q, not %q", want, got)
}

func TestTheOwnClientIsToldOnlyOfCommits(t *testing.T) {
	s := settled(t)
	n, request := s.nodes[0], s.request("a")
	n.SetOwn(request.Route())
	s.submit(request, 0)
	s.turn(n, func() { n.SubmitOwn(request) })
	s.expectOwn(n) // the primary has run it, and only it has voted
	s.deliver(proposals)
	s.deliver(blockVotes, from(1), to(0))
	s.expectOwn(n, "hybrid 2")
	s.deliver()
	s.commit("another's")
	s.expectOwn(n, "final 2")
	s.turn(n, func() { n.SubmitOwn(request) })
	s.expectOwn(n, "final 2")

	request = s.flagged(wire.Command{Body: []byte("a")})
	n.SetOwn(request.Route())
	s.finish(request)
	s.converge()
	s.expectOwn(n, "final 3")

	request = s.request("a")
	n.SetOwn(request.Route())
	s.turn(n, func() { n.Receive(1, wire.Envelope{Message: s.brokenUSIGOf(2)}) })
	s.finish(request)
	s.converge()
	s.expectOwn(n, "final 4")

	s.pass(2 * timeout)
	n = s.nodes[3]
	n.SetOwn(request.Route())
	s.turn(n, s.contradict3)
	s.turn(n, func() { n.SubmitOwn(request) })
	s.expect(n.Info().Repairing, "it is outvoted")
	s.expectOwn(n)
}

func TestTheOwnClientFollowsEventsWithoutAConnection(t *testing.T) {
	s := settled(t)
	n := s.nodes[3]
	s.turn(n, func() { n.SubmitOwn(&wire.Subscribe{ID: 1, From: 1}) })
	s.commit("!x")
	s.converge()
	s.expectOwn(n, "1 from 1: x")
}

func TestAMutedClientGetsOnlyRepeatsAndReceipts(t *testing.T) {
	s := settled(t)
	// answers has a connection send mutes for a request's route, and then counts replica 3's replies.
	answers := func(request *wire.Request, connection wire.Route, off ...bool) int {
		for _, off := range off {
			asker{s, s.nodes[3], connection}.send(&wire.Mute{Route: request.Route(), Off: off})
		}
		s.submit(request, 0)
		s.deliver()
		return len(heard[*wire.Reply](s, 3, request.Route()))
	}
	muted, unmuted, receipt := s.request("a"), s.request("a"), s.flagged(wire.Command{Receipt: true, Body: []byte("a")})
	s.expect(answers(muted, muted.Route(), false) == 0, "no answer")
	s.submit(muted, 3)
	s.expect(s.answer(3, muted, wire.Final) == "2", "an answer to a repeat")
	s.expect(answers(unmuted, unmuted.Route(), false, true) == 2, "both answers once it is unmuted")
	s.expect(answers(s.request("a"), s.connection(), false) == 2, "both answers if another connection mutes it")
	s.expect(answers(receipt, receipt.Route(), false) == 1, "a receipt")
}
