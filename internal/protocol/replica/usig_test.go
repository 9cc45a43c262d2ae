package replica_test

import (
	"fmt"
	"testing"

	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// outside is a USIG in another process, which outlives its replica's crashes.
type outside struct {
	s       *stage
	n       *node
	counter *usig.Counter
	asks    []usig.Request
	// The replica crashes at this moment of the batch with this number.
	moment           string
	crashAt, batches int
}

func (s *stage) moveUSIGOutside(id int) *outside {
	counter, err := usig.NewCounter(s.config.ID, keyOf("usig", id), nil, func([]byte) error { return nil })
	if err != nil {
		s.t.Fatal(err)
	}
	u := &outside{s: s, n: s.nodes[id], counter: counter}
	u.n.outsideUSIG = true
	u.n.interrupt = func(out replica.Output) bool {
		s.expect(out.Nonces == nil || len(out.Nonces) > 0, "no empty batch of nonces")
		if len(out.Asks) > 0 {
			s.expect(u.asks == nil && out.Sync, "one batch at a time, behind a sync")
			u.asks = out.Asks
		}
		return false
	}
	s.restart(id)
	return u
}

func (u *outside) crashes(moment string) bool {
	if moment != u.moment || u.batches != u.crashAt {
		return false
	}
	u.asks = nil
	u.s.restart(u.n.id)
	return true
}

// serve answers batches until there are none.
func (u *outside) serve() {
	for u.asks != nil {
		if u.batches++; u.crashes("before") {
			continue
		}
		answers, err := u.counter.Attest(u.asks)
		u.s.expect(err == nil, "the USIG takes the batch: %v", err)
		if u.crashes("during") {
			continue
		}
		u.asks = nil
		u.s.turn(u.n, func() { u.n.Attested(answers) })
		u.crashes("after")
	}
}

func (u *outside) finish(request *wire.Request) string {
	s := u.s
	for tries := 0; s.result(request, wire.Final) == ""; tries++ {
		s.expect(tries < 200, "%q becomes final", request.Commands[0].Body)
		s.broadcast(request)
		u.serve()
		s.pass(timeout / 16)
	}
	return s.result(request, wire.Final)
}

// Replica 3 is down, so nothing is final without the one that crashes. The
// batches hold a vote, several votes, a seal and an opening.
func TestACrashAroundEachBatchOfAnOutsideUSIG(t *testing.T) {
	for victim := range 2 {
		for _, moment := range []string{"before", "during", "after"} {
			for batch, crashed := 1, true; crashed; batch++ {
				crashed = false
				t.Run(fmt.Sprintf("replica %d,%s batch %d", victim, moment, batch), func(t *testing.T) {
					s := newStage(t, 4, blocksOf(1))
					s.crash(3)
					u := s.moveUSIGOutside(victim)
					u.moment, u.crashAt = moment, batch
					requests := s.flood(3)
					u.serve()
					s.deliver(proposals)
					u.serve()
					s.lose()

					s.moveTo(1, 0, 1, 2)
					for _, request := range requests {
						u.finish(request)
					}
					got := u.finish(s.request("flood"))
					s.expect(got == "4", "three runs so far, but the next is number %s", got)
					s.expectNo(consensus.ReportRefused)
					s.expectNo(replica.Accused)
					crashed = u.batches >= batch
				})
			}
		}
	}
}

func TestAKeyThatHasAttestedInsideIsNotUsedOutside(t *testing.T) {
	s := newStage(t, 4)
	s.commit("a")
	s.nodes[1].outsideUSIG = true
	s.nodes[1].interrupt = func(out replica.Output) bool {
		s.expect(len(out.Asks) == 0, "nothing is asked of a second counter")
		return false
	}
	s.restart(1)
	s.crash(2)
	s.commit("b") // replica 1's identity key completes the QC
	s.expect(s.nodes[1].Info().USIGLost, "replica 1 says that its USIG is lost")
}
