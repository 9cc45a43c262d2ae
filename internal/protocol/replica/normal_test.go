package replica_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// inEveryShape runs a script at several sizes, in both vote modes, with and without streaming.
func inEveryShape(t *testing.T, script func(s *stage)) {
	for _, n := range []int{4, 5, 7} {
		for _, mode := range []cluster.Votes{cluster.VotesAll, cluster.VotesLinear} {
			for _, blocks := range []int{1, 4} {
				t.Run(fmt.Sprintf("n=%d,votes=%s,window=%d", n, mode, blocks), func(t *testing.T) {
					script(newStage(t, n, votes(mode), window(blocks)))
				})
			}
		}
	}
}

func TestNormalCase(t *testing.T) {
	inEveryShape(t, func(s *stage) {
		for _, want := range []string{"1", "2", "3"} {
			request := s.submit(s.request("a"), 0)
			s.deliver()
			for id := range s.nodes {
				s.expect(s.answer(id, request, wire.Voted) == want, "replica %d answers %s with its vote", id, want)
				s.expect(s.answer(id, request, wire.Final) == want, "replica %d answers %s as final, with no timer", id, want)
			}
		}
		s.expect(s.agreed(), "the same state everywhere")
	})
}

func TestFinalityNeedsAQuorumAndNoMore(t *testing.T) {
	inEveryShape(t, func(s *stage) {
		last := s.config.Quorum() - 1
		for id := last; id < s.config.N(); id++ {
			s.crash(id)
		}
		request := s.submit(s.request("a"), 0)
		s.pass(timeout / 4)
		s.expectEvent(replica.HybridCommit, 0, 1)
		s.expectNo(replica.FinalCommit)

		s.start(last)
		s.within(timeout, "a final answer", func() bool { return s.result(request, wire.Final) == "1" })
	})
}

func TestLockMessagesMakeABlockFinalInThreeDelays(t *testing.T) {
	s := newStage(t, 4)
	request := s.submit(s.request("a"), 0)
	s.expectNo(replica.HybridCommit)

	s.deliver(proposals)
	s.expect(s.result(request, wire.Voted) == "1", "f+1 votes in the client's hands")
	s.expectNo(consensus.Locked)

	s.deliver(blockVotes)
	s.expectEvent(consensus.Locked, 0, 1, 2, 3)
	s.expectNo(replica.FinalCommit)

	s.deliver(lockMessages)
	s.expectEvent(consensus.ProvedByLocks, 0, 1, 2, 3)
	s.expect(s.result(request, wire.Final) == "1" && s.lastBlock().Height == 1, "final, with no further block")
}

func TestAChildsQCMakesABlockFinalWithoutLockMessages(t *testing.T) {
	s := newStage(t, 4)
	first := s.submit(s.request("a"), 0)
	s.deliver(not(lockMessages))
	s.expectNo(replica.FinalCommit)

	second := s.submit(s.request("b"), 0)
	s.deliver(not(lockMessages))
	s.expectEvent(consensus.ProvedByChild, 0, 1, 2, 3)
	s.expect(s.result(first, wire.Final) == "1" && s.result(second, wire.Final) == "", "only the parent is final")
}

func TestLinearVotesCostOneEmptyBlock(t *testing.T) {
	s := newStage(t, 4, votes(cluster.VotesLinear))
	s.submit(s.request("a"), 0)
	s.pass(3 * timeout)

	s.expectEvent(consensus.ProvedByChild, 0, 1, 2, 3)
	s.expect(s.lastBlock().Height == 2 && s.lastBlock().Header.Size == 0, "one empty block carries the QC")
	s.expect(len(s.everSent(is[*wire.Vote], not(to(0)))) == 0, "votes go to the primary alone")
}

func TestBlocksStreamUpToTheWindow(t *testing.T) {
	for _, blocks := range []int{1, 4} {
		s := newStage(t, 4, window(blocks), blocksOf(1))
		for range 10 {
			s.submit(s.request("a"), 0)
		}
		s.deliver(proposals)
		s.expect(s.saw(1, consensus.Voted) == blocks, "%d blocks voted for before any QC", blocks)

		s.deliver()
		s.expectRuns("a", 10)
	}
}

func TestABackupStopsVotingAWindowAboveTheJustify(t *testing.T) {
	s := newStage(t, 4)
	x := s.corrupt(0)
	for _, b := range x.fork(s.config.Window + 2) {
		x.send(b.Proposal, 1)
	}
	s.deliver(proposals)
	s.expect(s.saw(1, consensus.Voted) == s.config.Window, "a window of votes")
}

func TestAnswersGoOnlyWhereTheyAreWanted(t *testing.T) {
	s := newStage(t, 4)
	fields := wire.RequestFields{Commands: []wire.Command{{Early: true, Body: []byte("a")}, {Body: []byte("a")}}}
	request, err := wire.SignRequest(s.config.ID, alice, fields)
	if err != nil {
		t.Fatal(err)
	}
	s.broadcast(request)
	s.nodes[3].Detach(request.Route())
	s.deliver()
	s.expect(s.answer(1, request, wire.Voted) == "" && s.answer(1, request, wire.Final) == "2", "no early answer unless asked for")
	s.expect(s.answer(3, request, wire.Final) == "", "no answer on a closed connection")
}

func TestALoneCommandLeavesAtOnceAndBlocksFillUnderLoad(t *testing.T) {
	s := newStage(t, 4, blocksOf(50))
	s.submit(s.request("a"), 0)
	s.expect(len(s.lastBlock().Payload.Requests) == 1, "a block of one")

	for range 70 {
		s.submit(s.request("a"), 0)
	}
	s.deliver()
	var sizes []int
	for _, p := range s.everSent(proposals, to(1)) {
		sizes = append(sizes, len(p.Message.(*wire.Proposal).Payload.Requests))
	}
	s.expect(slices.Equal(sizes, []int{1, 50, 20}), "blocks of 1, 50 and 20, not %v", sizes)
}

func TestDistantReplicasGetAStreamOfBlocks(t *testing.T) {
	const oneWay = 40 * time.Millisecond
	s := newStage(t, 4, window(32))
	s.delay = func(*packet) time.Duration { return oneWay }
	s.commit("measures the round trip")

	s.submit(s.request("a"), 0)
	s.pass(oneWay / 4)
	second := s.submit(s.request("b"), 0)
	s.within(3*oneWay, "finality in three delays, with no wait for the block ahead", func() bool { return s.result(second, wire.Final) == "1" })
}

func TestAnIdleClusterWritesNothing(t *testing.T) {
	inEveryShape(t, func(s *stage) {
		s.commit("a")
		s.pass(timeout)
		writes := func() (batches int) {
			for _, n := range s.nodes {
				batches += n.store.Applied()
			}
			return batches
		}
		before := writes()
		s.sent = nil

		s.pass(6 * timeout)
		s.expect(writes() == before, "no writes, not %d", writes()-before)
		s.expect(len(s.sent) > 0 && len(s.everSent(not(statuses), not(ownDigests))) == 0, "heartbeats with their digests, and nothing else")
		s.expectNo(consensus.ViewRequested)
	})
}

func TestEachKindOfLostMessageIsSentAgain(t *testing.T) {
	for name, lost := range map[string]rule{"proposals": proposals, "votes": blockVotes, "lock messages": lockMessages} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t, 4)
			request := s.submit(s.request("a"), 0)
			s.deliver(not(lost))
			s.lose()

			s.within(timeout, "a final answer", func() bool { return s.result(request, wire.Final) == "1" })
			s.expectView(0)
		})
	}
}

func TestAnEarlyAnswerSurvivesThePowerFailingEverywhere(t *testing.T) {
	s := newStage(t, 4)
	request := s.submit(s.request("a"), 0)
	s.deliver(proposals, to(3))
	s.expect(s.result(request, wire.Voted) == "1", "an early answer")

	s.lose()
	for id := range s.nodes {
		s.restart(id)
	}
	s.expectRuns("a", 1)
}

func TestABackupRefusesAnInvalidBlock(t *testing.T) {
	for name, spoil := range map[string]func(s *stage, x *traitor) block{
		"a forged client signature": func(s *stage, x *traitor) block {
			return x.propose(s.domain.Genesis(), s.genesis(), s.forgery(s.request("a")))
		},
		"another payload": func(s *stage, x *traitor) block {
			b := x.fork(1)[0]
			b.Payload = wire.NewPayload([]*wire.Request{s.request("else")})
			return b
		},
		"no attestation": func(_ *stage, x *traitor) block {
			b := x.fork(1)[0]
			b.Attestation = b.Signature
			return b
		},
		"the USIG's key alone": func(_ *stage, x *traitor) block {
			b := x.fork(1)[0]
			b.Signature = b.Attestation
			return b
		},
		"a skipped height": func(s *stage, x *traitor) block {
			return x.propose(wire.Ref{Height: 1, Digest: s.domain.Genesis().Digest}, s.genesis())
		},
		"a size with no payload": func(s *stage, x *traitor) block {
			genesis := s.domain.Genesis().Digest
			return x.endorse(&wire.Proposal{Header: wire.Header{Height: 1, Parent: genesis, Justify: genesis, Size: 1}})
		},
		"an unknown parent": func(s *stage, x *traitor) block { return x.propose(wire.Ref{}, s.genesis()) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t, 4)
			x := s.corrupt(0)
			x.send(spoil(s, x).Proposal, 1, 2, 3)
			s.pass(timeout / 2)
			s.expectNo(consensus.Voted)
			s.expectRuns("a", 0)
		})
	}
}
