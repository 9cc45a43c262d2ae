package reads

import (
	"math"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/read"
	"github.com/duobft/duobft/internal/protocol/replica/attest"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	maxRounds = 32
	// roundSpacing is how long new reads wait for the last round's answers before they get a round of
	// their own. Between nearby replicas that lets many reads share one.
	roundSpacing = 2 * read.Grace
	never        = time.Duration(math.MaxInt64)
)

// Reader decides when the reads of a replica's own party may run. Reads are numbered by their
// tickets, and a round serves all those up to some ticket, so it keeps nothing for each read.
type Reader struct {
	Parts
	env    *env.Env
	prober read.Prober

	issued uint64
	levels [2]waiting
	// rounds are those that some read still waits for, oldest first. retry says that one has failed.
	rounds []*round
	retry  bool
}

// waiting says that the reads at a level wait if their tickets are in (ended, last].
type waiting struct {
	level       wire.Level
	ended, last uint64
}

type round struct {
	*read.Round
	through uint64
	// failed says that it is overdue. It may yet succeed.
	failed bool
}

// NewReader returns a Reader with no reads.
func NewReader(e *env.Env, parts Parts) *Reader {
	return &Reader{Parts: parts, env: e, prober: read.Prober{Secret: e.Secret}, levels: [2]waiting{{level: wire.Final}, {level: wire.Hybrid}}}
}

// Begin returns the ticket of a new read.
func (r *Reader) Begin(level wire.Level) uint64 {
	w := &r.levels[0]
	if level == wire.Hybrid {
		w = &r.levels[1]
	}
	if w.ended >= w.last {
		w.ended = r.issued // so that it does not wait for the other level's rounds
	}
	r.issued++
	w.last = r.issued
	return r.issued
}

// OnProbe answers a member or an observer.
func (r *Reader) OnProbe(from int, probe *wire.Probe) {
	if r.env.Config.HasQueries() {
		// All observers count as one reader.
		r.position(attest.Reader{Peer: min(from, r.env.Config.N())}, *probe, func(p *wire.Position) { r.env.Send(from, p) })
	}
}

// OnPosition takes a member's answer to a probe.
func (r *Reader) OnPosition(from int, p *wire.Position) {
	for _, round := range r.rounds {
		round.Add(from, p, r.env.Now())
	}
}

// Advance ends the reads that can run or have waited too long, and begins a round if one is due.
func (r *Reader) Advance() {
	if !r.pending(r.issued) {
		return
	}
	if !r.env.Config.HasQueries() || r.Diverged() {
		r.giveUp(r.issued)
	} else {
		r.endCovered()
		r.checkRounds()
	}
	r.rounds = slices.DeleteFunc(r.rounds, func(round *round) bool { return !r.needs(round) })
	if r.env.Now() >= r.nextRound() {
		r.beginRound()
	}
}

// pending reports whether any read up to a ticket may be waiting.
func (r *Reader) pending(through uint64) bool {
	return slices.ContainsFunc(r.levels[:], func(w waiting) bool { return w.ended < min(w.last, through) })
}

func (r *Reader) needs(round *round) bool { return r.pending(round.through) }

// endCovered ends the reads of the latest round that the state covers, and so of all earlier ones.
func (r *Reader) endCovered() {
	s := r.env.State
	for i := range r.levels {
		w := &r.levels[i]
		depth := r.Executor.Depth(w.level)
		// Once a configuration has ended, the next may have committed anything.
		if w.ended >= w.last || len(r.rounds) == 0 || s.Ended(depth) {
			continue
		}
		tips, holder := s.Tips(depth), r.places() // an observer stays at genesis, and so vouches for nothing
		for _, round := range slices.Backward(r.rounds) {
			if round.through > w.ended && round.CoveredBy(tips, holder) {
				r.end(w, env.Readable{Level: w.level, Through: round.through, View: s.View(depth)})
			}
		}
	}
}

func (r *Reader) end(w *waiting, reads env.Readable) {
	w.ended = reads.Through
	r.env.EndReads(reads)
}

// giveUp sends the reads up to a ticket to the log.
func (r *Reader) giveUp(through uint64) {
	for i := range r.levels {
		if w := &r.levels[i]; w.ended < min(w.last, through) {
			r.end(w, env.Readable{Level: w.level, Through: through})
		}
	}
}

func (r *Reader) checkRounds() {
	now := r.env.Now()
	for _, round := range r.rounds {
		switch {
		case !r.needs(round) || now < r.due(round):
		case round.failed || round.Hopeless(r.isDown):
			r.giveUp(round.through)
		default:
			round.failed, r.retry = true, true
			r.prober.Failed(round.Round, now)
		}
	}
}

// due is when a round fails or, if it has, when its reads are given up.
func (r *Reader) due(round *round) time.Duration {
	if round.failed {
		return round.Began + r.env.ViewTimeout
	}
	return round.Due(r.env.HeartbeatInterval(), r.isDown)
}

func (r *Reader) isDown(member int) bool { return !r.Peers.Alive(member, 1) }

// nextRound is when the next round is to begin.
func (r *Reader) nextRound() time.Duration {
	if !r.pending(r.issued) || len(r.rounds) == maxRounds && r.spareRound() < 0 {
		return never
	}
	if len(r.rounds) == 0 || r.retry {
		return 0
	}
	switch last := r.rounds[len(r.rounds)-1]; {
	case last.through == r.issued:
		return never
	case last.Answers() >= r.env.Config.Quorum():
		return 0
	default:
		return last.Began + roundSpacing
	}
}

// spareRound finds a round that can make room for a later one, or returns -1. The oldest stays, because it
// times the oldest reads.
func (r *Reader) spareRound() int {
	if i := slices.IndexFunc(r.rounds[1:], func(round *round) bool { return round.failed }); i >= 0 {
		return i + 1
	}
	return -1
}

func (r *Reader) beginRound() {
	e := r.env
	if len(r.rounds) == maxRounds {
		spare := r.spareRound()
		r.rounds = slices.Delete(r.rounds, spare, spare+1)
	}
	probe := wire.Probe{Urgent: r.levels[0].ended < r.levels[0].last || e.Observing()}
	begun := &round{Round: r.prober.Begin(e.Config, e.Verifier, e.Now(), probe), through: r.issued}
	r.rounds, r.retry = append(r.rounds, begun), false
	e.Send(env.Everyone, new(begun.Probe))
	if !e.Observing() {
		r.position(attest.Reader{Peer: e.ID}, probe, func(own *wire.Position) { begun.AddOwn(e.ID, own.Chains) })
		r.endCovered() // in a cluster of one, nobody else will answer
	}
}

// NextTick is when Advance next has something to do without input.
func (r *Reader) NextTick() time.Duration {
	next := r.nextRound()
	for _, round := range r.rounds {
		if r.needs(round) {
			next = min(next, r.due(round))
		}
	}
	return next
}

// Size returns the number of rounds, and its limit.
func (r *Reader) Size() (size, limit int) { return len(r.rounds), maxRounds }
