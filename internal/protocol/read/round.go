package read

import (
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Round is the positions that the members have given for one nonce. It serves the reads that began before it.
type Round struct {
	Probe wire.Probe
	Began time.Duration

	config   *cluster.Config
	verifier crypt.Verifier
	members  []member
	// answers counts the positions, and signed those that claim to be vouched for.
	answers, signed int
	// quorumAt is when N−f had come.
	quorumAt time.Duration
	// unconfirmed says that too few members have named an empty block, perhaps because it was still on its way.
	unconfirmed bool
}

type member struct {
	*wire.Position
	// vouched says that the member cannot have understated its position. It is known once checked is set.
	checked, vouched bool
}

// Add takes a member's position, and reports whether it is its first for this round.
func (r *Round) Add(from int, p *wire.Position, now time.Duration) bool {
	if p.Nonce != r.Probe.Nonce || len(p.Chains) != r.config.Chains || r.members[from].Position != nil {
		return false
	}
	r.members[from].Position = p
	if r.answers++; r.answers == r.config.Quorum() {
		r.quorumAt = now
	}
	if p.Signature != (crypt.Signature{}) {
		r.signed++
	}
	return true
}

// AddOwn takes the position of the reader itself, which needs no signature.
func (r *Round) AddOwn(id int, chains []wire.Place) {
	r.Add(id, &wire.Position{Nonce: r.Probe.Nonce, Chains: chains}, r.Began)
	r.members[id].checked, r.members[id].vouched = true, true
	r.signed++
}

// Answers counts the members whose positions have come.
func (r *Round) Answers() int { return r.answers }

// Places returns a member's position on each chain, or nil.
func (r *Round) Places(member int) []wire.Place {
	if p := r.members[member].Position; p != nil {
		return p.Chains
	}
	return nil
}

// CoveredBy reports whether a committed state includes every command that was committed when the round
// began. tips has the state's last block on each chain. holder is the position of the replica that has
// the state, or nil: whoever believes the state may believe that too.
//
// Any N−f members include one of the f+1 that voted for a hybrid commit, whose USIG will not let it
// understate. They also include a correct one of those that made a block final. All N include a correct
// voter in both cases, and so need no signatures.
func (r *Round) CoveredBy(tips []wire.Ref, holder []wire.Place) bool {
	if r.answers < r.config.Quorum() || len(tips) != r.config.Chains {
		return false
	}
	covered := make([]int, 0, 16)
	for i, m := range r.members {
		if m.Position != nil && r.covers(tips, holder, m.Chains) {
			covered = append(covered, i)
		}
	}
	if len(covered) == r.config.N() {
		return true
	}
	needed := r.config.Quorum()
	for left := len(covered); needed > 0 && left >= needed; left-- {
		if r.vouched(covered[left-1]) {
			needed--
		}
	}
	return needed == 0
}

func (r *Round) covers(tips []wire.Ref, holder, position []wire.Place) bool {
	for chain, place := range position {
		if place.Tip.Above(tips[chain]) && !r.emptyUpTo(chain, place.Tip, tips[chain], holder) {
			r.unconfirmed = r.unconfirmed || !place.Busy.Above(tips[chain])
			return false
		}
	}
	return true
}

// emptyUpTo reports whether a correct replica stands at this very block, and has said that none of the
// blocks that lead there has commands that the state lacks. Otherwise an idle chain's last, empty block
// would hold reads up for ever. A faulty replica's word is not enough, because it can make such a block up.
func (r *Round) emptyUpTo(chain int, block, tip wire.Ref, holder []wire.Place) bool {
	says := func(position []wire.Place) bool {
		return position != nil && position[chain].Tip == block && !position[chain].Busy.Above(tip)
	}
	witnesses := 0
	for i := range r.members {
		if says(r.Places(i)) {
			witnesses++
		}
	}
	return says(holder) || witnesses >= r.config.Witnesses()
}

func (r *Round) vouched(i int) bool {
	m := &r.members[i]
	if !m.checked {
		m.checked, m.vouched = true, r.usigVouches(i, m.Position)
	}
	return m.vouched
}

// usigVouches checks that a member's USIG, after the round began, had attested nothing above its position.
// After a recovery order no USIG is believed, because a new one knows nothing of its replica's votes.
func (r *Round) usigVouches(member int, p *wire.Position) bool {
	if len(p.Attested) != len(p.Chains) || len(r.config.Recoveries) > 0 {
		return false
	}
	for chain, place := range p.Chains {
		if p.Attested[chain].Compare(usig.Position{Config: r.config.Number, View: place.Tip.View, Height: place.Tip.Height}) > 0 {
			return false
		}
	}
	return r.verifier.Verify(crypt.Claim{Key: r.config.USIG(member), Message: p.Status().Text(r.config.ID), Signature: p.Signature})
}
