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

// Due is when the round counts as failed, which is at most limit after it began. An incomplete
// one waits for the last members as long as it did for the first N−f. So does an unsigned one that
// lacks only their word on an empty block, which they will give in the next round.
func (r *Round) Due(limit time.Duration) time.Duration {
	if r.Incomplete() || r.unconfirmed && !r.Probe.Signed {
		return min(r.Began+limit, r.quorumAt+max(Grace, r.quorumAt-r.Began))
	}
	return r.Began + limit
}
