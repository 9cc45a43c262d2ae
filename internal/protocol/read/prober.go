package read

import (
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// Grace is the least time for which a round waits for its last members.
	Grace = 4 * time.Millisecond
	// After a round has failed, rounds are signed for signedFactor times as long as it took.
	// So a silent or lying member wastes only a small share of the time.
	signedFactor = 32
)

// Prober begins one reader's rounds. They ask for the USIGs' signatures only after a round has
// failed, because that costs more than the rest of a read.
type Prober struct {
	// Secret keeps a faulty member from having its USIG sign a nonce ahead of time.
	Secret crypt.Digest

	rounds      uint64
	signedUntil time.Duration
}

// Begin starts a round with a new nonce. It takes the other fields of probe as the least that is asked for.
func (p *Prober) Begin(config *cluster.Config, verifier crypt.Verifier, now time.Duration, probe wire.Probe) *Round {
	p.rounds++
	probe.Nonce = crypt.Hash(crypt.NewText("nonce", config.ID).Digest(p.Secret).Uint(p.rounds))
	probe.Signed = probe.Signed || now < p.signedUntil
	return &Round{Probe: probe, Began: now, config: config, verifier: verifier, members: make([]member, config.N())}
}

// Failed records that a round is overdue.
func (p *Prober) Failed(r *Round, now time.Duration) {
	p.signedUntil = max(p.signedUntil, now+signedFactor*min(now-r.Began, time.Second))
}

// Incomplete reports whether N−f members have answered, and yet no state will do without more of them.
func (r *Round) Incomplete() bool {
	c := r.config
	return r.answers >= c.Quorum() && r.answers < c.N() && (r.signed < c.Quorum() || len(c.Recoveries) > 0)
}

// Hopeless reports whether a signed round is incomplete, and all the members that it waits for are down.
// Another round would fare no better. A member that is only slow must not send a read to the log.
func (r *Round) Hopeless(down func(member int) bool) bool {
	if !r.Probe.Signed || !r.Incomplete() {
		return false
	}
	for i, m := range r.members {
		if m.Position == nil && !down(i) {
			return false
		}
	}
	return true
}

// Due is when the round counts as failed, which is at most limit after it began. A hopeless round waits for
// the last members only as long as it did for the first N−f. So does an unsigned one that is incomplete, or
// that lacks only their word on an empty block, as the next round will do better.
func (r *Round) Due(limit time.Duration, down func(member int) bool) time.Duration {
	if r.Hopeless(down) || !r.Probe.Signed && (r.Incomplete() || r.unconfirmed) {
		return min(r.Began+limit, r.quorumAt+max(Grace, r.quorumAt-r.Began))
	}
	return r.Began + limit
}
