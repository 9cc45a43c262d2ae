package story

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/lab/sim"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	byzantine, deceived = 0, 1
	hop                 = 10 * time.Millisecond
	waitLimit           = time.Minute
)

// The application's registers stand for seats. Taking one returns who had it.
const firstSeat, contestedSeat, thirdSeat byte = 1, 2, 3

var (
	others = []int{2, 3}
	honest = []int{deceived, 2, 3}
)

type narrator struct {
	*sim.Cluster
	out               io.Writer
	alice, bob, carol *sim.Client
	// alices and bobs are their bids for the contested seat, and shown is the block with hers.
	alices, bobs *sim.Call
	bobsRequest  *wire.Request
	shown        *wire.Proposal
	err          error
}

// Tell runs the story. It returns an error if anything does not happen as it should.
func Tell(out io.Writer) error {
	t := &narrator{out: out, Cluster: sim.New(sim.Options{Byzantine: []int{byzantine}, USIGs: sim.OwnBroken})}
	t.Link = timely
	t.alice, t.bob, t.carol = t.AddClient(), t.AddClient(), t.AddClient()
	t.say("Four simulated replicas sell seats. The primary, replica %d, has pulled the key out of its USIG.", byzantine)
	for i, chapter := range []struct {
		title string
		run   func()
	}{
		{"An ordinary sale", t.ordinarySale},
		{"The primary shows a block to one backup only", t.secretBlock},
		{"It signs a second block at the same position, as no sound USIG would", t.rivalBlock},
		{"The cheat is caught", t.caught},
		{"The cluster replaces it, and Alice is told", t.undone},
		{"From now on every answer is final, and none of those was lost", t.afterward},
	} {
		if t.err == nil {
			t.say("\n%d. %s", i+1, chapter.title)
			chapter.run()
		}
	}
	return t.err
}

func timely(sim.Packet) (time.Duration, bool) { return hop, true }

func (t *narrator) say(format string, args ...any) {
	if t.err == nil {
		_, t.err = fmt.Fprintf(t.out, format+"\n", args...)
	}
}

// await runs until something has happened, and then says so.
func (t *narrator) await(happened func() bool, format string, args ...any) bool {
	if t.err == nil {
		if err := t.RunUntil(waitLimit, happened); err != nil {
			t.err = fmt.Errorf("this did not happen: %s: %w", fmt.Sprintf(format, args...), err)
		}
	}
	t.say("   %6.2f s  "+format, append([]any{t.Now().Seconds()}, args...)...)
	return t.err == nil
}

// wasFree reads the register's old value, with which a result starts.
func wasFree(a *sim.Answer) bool {
	return a != nil && bytes.HasPrefix(a.Result.Value, make([]byte, 8))
}

func wasTaken(a *sim.Answer) bool { return a != nil && !wasFree(a) }

func (t *narrator) ordinarySale() {
	call := t.carol.Swap(firstSeat, true)
	t.await(func() bool { return wasFree(call.Early) }, "Carol asks for seat %d. Hybrid answer: it is hers.", firstSeat)
	t.await(func() bool { return wasFree(call.Final) }, "BFT answer: the same.")
}

func (t *narrator) secretBlock() {
	t.Link = func(p sim.Packet) (time.Duration, bool) {
		switch m := p.Message.(type) {
		case *wire.Request:
			if p.From == t.bob.Address {
				t.bobsRequest = m
				return 0, false
			}
		case *wire.Proposal:
			t.shown = m
			return hop, p.To == deceived
		}
		return hop, true
	}
	t.alices, t.bobs = t.alice.Swap(contestedSeat, true), t.bob.Swap(contestedSeat, false)
	t.await(func() bool { return t.shown != nil }, "Alice and Bob both ask for seat %d. A block with Alice's bid goes to replica %d alone.", contestedSeat, deceived)
	t.await(func() bool { return wasFree(t.alices.Early) }, "That makes f+1 attested votes. Alice's hybrid answer: the seat is hers.")
}

func (t *narrator) rivalBlock() {
	rival, domain := *t.shown, t.Domain(0)
	rival.Payload = wire.NewPayload([]*wire.Request{t.bobsRequest})
	rival.Header.Payload, rival.Header.Size = rival.Payload.Digest(), uint32(len(rival.Payload.Bytes()))
	ref := domain.Ref(&rival.Header)
	rival.Signature = t.Identity(byzantine).Sign(domain.Text(wire.KindVote, ref))
	rival.Attestation = t.LeakedUSIG(byzantine).Sign(domain.Text(wire.KindHybrid, ref))
	t.Link = timely
	t.Crash(byzantine)
	voted := t.Count(consensus.Voted)
	t.Inject(byzantine, 0, &rival, others...)
	t.await(func() bool { return t.Count(consensus.Voted) == voted+len(others) },
		"Replicas %d and %d vote for %v, with Bob's bid. Alice's was in %v.", others[0], others[1], ref, domain.Ref(&t.shown.Header))
}

func (t *narrator) caught() {
	accuses := func(id int) bool {
		return slices.ContainsFunc(t.Info(id).Evidence, func(e *wire.Evidence) bool { return e.Replica == byzantine })
	}
	if !t.await(func() bool { return accuses(deceived) }, "Replica %d sees their votes, fetches that block, and so holds both attestations.", deceived) {
		return
	}
	e := t.Info(deceived).Evidence[0]
	t.await(func() bool { return !slices.ContainsFunc(honest, func(id int) bool { return !accuses(id) }) },
		"Every correct replica has the evidence: at height %d that USIG signed both %s and %s.", e.A.Position.Height, e.A.Digest.Short(), e.B.Digest.Short())
}

func (t *narrator) undone() {
	t.await(func() bool { return t.Count(replica.HybridUndone) > 0 }, "Replica %d has undone Alice's block, and raised the alarm.", deceived)
	t.await(func() bool { return wasFree(t.bobs.Final) }, "Bob's BFT answer: the seat is his.")
	t.await(func() bool { return t.Count(consensus.ViewStarted) > 0 }, "A new view starts under another primary.")
	t.await(func() bool { return wasTaken(t.alices.Final) && t.alices.Final.Undone },
		"Alice's command has run again, once. Her BFT answer: the seat was taken, and her hybrid answer is undone.")
}

func (t *narrator) afterward() {
	call := t.carol.Swap(thirdSeat, true)
	t.await(func() bool { return wasFree(call.Final) && call.Early == nil && call.Final.Alarm },
		"Carol asks for a hybrid answer on seat %d. She gets only the BFT one, with the alarm set.", thirdSeat)
	call = t.bob.Swap(firstSeat, false)
	t.await(func() bool { return wasTaken(call.Final) }, "Seat %d, sold before all this, is still taken.", firstSeat)
	t.await(func() bool {
		return !slices.ContainsFunc(honest, func(id int) bool { return t.Info(id).StateDigest != t.Info(deceived).StateDigest })
	}, "The correct replicas have one state.")
	t.err = errors.Join(t.err, t.Check())
	t.say("\nThe final answers are linearizable, and no two final blocks conflict.")
}
