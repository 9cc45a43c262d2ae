package reconfig

import (
	"errors"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// handoverTimeouts is the most view timeouts for which a replica that
// has the handover waits for a quorum to reach the final state.
const handoverTimeouts = 4

var errOrderTooLate = errors.New("a recovery order names a view that this replica has reached; the administrators must name a later one")

// Handover ends a replica's epoch. When a change reaches final state, each member endorses
// the next configuration, and f+1 endorsements make the handover. A replica can also be
// offered a finished handover, or a recovery order.
type Handover struct {
	env      *env.Env
	peers    *peers.Table
	chains   *chains.Set
	diverged func() bool

	// draft is set once a change is in final state. Endorsements sign text, whose hash is digest.
	draft  *membership.Handover
	text   []byte
	digest crypt.Digest
	// endorsements has a place for each member. They can be checked only once there is a draft.
	endorsements []endorsement

	// update is the encoded handover to follow, and since is when it became known.
	update []byte
	since  time.Duration
	// idle says that no block is ready to run, and done that the replica has taken its last step.
	idle, done bool
	// refusedOrder is the last recovery order that came too late, so that it is logged only once.
	refusedOrder crypt.Digest
}

type endorsement struct {
	*wire.Endorsement
	checked, good bool
}

// NewHandover returns a Handover for an epoch that is still running.
// It calls diverged to learn whether final state is wrong or absent.
func NewHandover(e *env.Env, peers *peers.Table, chains *chains.Set, diverged func() bool) *Handover {
	return &Handover{env: e, peers: peers, chains: chains, diverged: diverged, endorsements: make([]endorsement, e.Config.N())}
}

// Ending reports whether a change is in final state, so that no further command will run in this epoch.
func (h *Handover) Ending() bool { return h.draft != nil }

// Done reports whether the replica has left its epoch. It must then take no further step.
func (h *Handover) Done() bool { return h.done }

// SetIdle says whether execution has run out of blocks. A replica that was offered
// a handover first runs the blocks that it has, as they may lead to the final state.
func (h *Handover) SetIdle(idle bool) { h.idle = idle }

// Offer checks an encoded handover or recovery order, and follows it if it is valid.
func (h *Handover) Offer(update []byte) error {
	if h.update != nil {
		return nil
	}
	next, err := membership.Follow(h.env.Config, update, h.env.Verifier)
	if err != nil {
		return err
	}
	if next.Number == h.env.Config.Number {
		if slices.ContainsFunc(h.chains.All(), func(c *chains.Chain) bool { return !c.MayRecover(next.Recoveries) }) {
			if order := next.Recoveries.Latest(); order.Digest != h.refusedOrder {
				h.refusedOrder = order.Digest
				h.env.Log.Warn(errOrderTooLate.Error(), "view", order.View)
			}
			return errOrderTooLate
		}
		h.finish(update) // at once, before a chain can reach the view that the order names
		return nil
	}
	h.update, h.since, h.idle = update, h.env.Now(), false
	return nil
}

func (h *Handover) finish(update []byte) {
	h.chains.Save()
	h.done = true
	h.env.Finish(update)
}

// Endorse signs the next configuration if a change in final state has ended this one.
func (h *Handover) Endorse() {
	e := h.env
	if h.draft != nil || e.Observing() || h.diverged() || !e.State.Ended(0) {
		return
	}
	next, err := e.State.Next()
	if e.Fail(err) {
		return
	}
	h.draft = &membership.Handover{Next: next}
	h.text = h.draft.Link().Text(e.Config.ID)
	h.digest = crypt.Hash(h.text)
	own := &wire.Endorsement{Digest: h.digest, Signature: e.Identity.Sign(h.text)}
	h.endorsements[e.ID] = endorsement{own, true, true}
	// Whoever signs must be able to serve that state, even after a crash.
	e.Sync()
	e.Send(env.Everyone, own)
	e.Log.Info("a change has ended the configuration", "configuration", e.Config.Number, "height", e.State.Slot())
	e.Observe(env.Event{Kind: env.ConfigEnded, Slot: e.State.Slot()})
}

// OnEndorsement keeps a member's endorsement for checking. After a false one,
// that member's endorsements are ignored until the next heartbeat.
func (h *Handover) OnEndorsement(from int, m *wire.Endorsement) {
	if e := &h.endorsements[from]; !e.checked {
		e.Endorsement = m
	}
}

// Heartbeat forgets false endorsements, and sends this replica's own again.
func (h *Handover) Heartbeat() {
	h.Endorse()
	for i := range h.endorsements {
		if !h.endorsements[i].good && h.endorsements[i].checked {
			h.endorsements[i] = endorsement{}
		}
	}
	if h.draft != nil {
		h.env.Send(env.Everyone, h.endorsements[h.env.ID].Endorsement)
	}
}

// Advance leaves the epoch once there is a handover and no reason to stay.
func (h *Handover) Advance() {
	if h.env.Observing() {
		h.advanceObserver()
		return
	}
	shares := h.checkEndorsements()
	if needed := h.env.Config.Witnesses(); h.update == nil && len(shares) >= needed {
		h.draft.Shares = shares[:needed]
		h.update, h.since = h.draft.Encode(), h.env.Now()
	}
	if h.update != nil && (h.draft != nil || h.idle) && !h.mustStay(len(shares)) {
		h.finish(h.update)
	}
}

// advanceObserver waits a little for the last blocks, without which the observer must fetch the whole state.
func (h *Handover) advanceObserver() {
	e := h.env
	if h.update != nil && (h.diverged() || e.State.Ended(0) || h.idle && e.Now()-h.since >= e.ViewTimeout/2) {
		h.finish(h.update)
	}
}

// checkEndorsements returns the good signatures on this replica's draft.
func (h *Handover) checkEndorsements() (shares []wire.Share) {
	if h.draft == nil {
		return nil
	}
	for peer := range h.endorsements {
		e := &h.endorsements[peer]
		if e.Endorsement != nil && !e.checked {
			claim := crypt.Claim{Key: h.env.Config.Replicas[peer].Identity, Message: h.text, Signature: e.Signature}
			e.checked, e.good = true, e.Digest == h.digest && h.env.Verifier.Verify(claim)
		}
		if e.good {
			shares = append(shares, wire.Share{Replica: peer, Signature: e.Signature})
		}
	}
	return shares
}

// mustStay keeps the configuration working for a while so that members can catch up, because one
// that leaves even a block behind must fetch the whole state. A handover proves only one correct
// copy of that state, and a faulty primary can make sure that there are no more.
// N−f endorsements prove N−2f copies.
func (h *Handover) mustStay(endorsements int) bool {
	e := h.env
	live, behind := 1, false
	for peer := range h.endorsements {
		if h.peers.HeardWithin(peer, 3*e.HeartbeatInterval()) {
			live, behind = live+1, behind || !h.endorsements[peer].good
		}
	}
	switch waited := e.Now() - h.since; {
	case h.diverged():
		return false // it must fetch the state in any case
	case endorsements < e.Config.Quorum() && live >= e.Config.Quorum():
		return waited < handoverTimeouts*e.ViewTimeout
	default:
		return behind && waited < e.ViewTimeout
	}
}
