package consensus

import "github.com/duobft/duobft/internal/protocol/wire"

// A chain that has made no progress for this many heartbeats sends its votes, or its report, again.
const (
	resendVotesEvery   = 2
	resendReportsEvery = 3
)

// A peer that is behind gets certificates once helpAfter of its statuses in a row show no progress. Fewer
// would not do: on a wide-area network a healthy peer shows none for a round trip. A faulty replica can
// keep a peer moving with old certificates, so the peer also gets them if it has not reached the point
// where this replica was helpLateAfter statuses ago.
const helpAfter, helpLateAfter = 3, 8

// retransmitter makes up for lost messages. It sends this replica's latest messages again while the chain
// makes no progress, and sends certificates to peers whose statuses show that they are behind.
type retransmitter struct {
	peers []peerProgress
	// last is this replica's own progress at the last heartbeat, and still counts the heartbeats since it
	// changed.
	last  wire.Progress
	still int
}

type peerProgress struct {
	wire.Progress
	// helped says that the peer has been sent something since the last heartbeat. It gets no more until
	// the next.
	helped      bool
	lock, final lag
}

// lag follows how far a peer is behind this replica, by one measure.
type lag struct {
	// last is where the peer last said it was, and still counts its statuses in a row that were behind and
	// said so. goal is where this replica once was, and late counts the statuses since then that fell
	// short of it.
	last, goal  wire.Ref
	still, late int
}

func (l *lag) needsHelp(theirs, ours wire.Ref) bool {
	if l.still++; theirs != l.last || !ours.Above(theirs) {
		l.last, l.still = theirs, 0
	}
	if l.late++; !l.goal.Above(theirs) {
		l.goal, l.late = ours, 0
	}
	return l.still >= helpAfter || l.late >= helpLateAfter
}

// Progress says how far this replica is.
func (c *Chain) Progress() wire.Progress {
	if c.passive() {
		return wire.Progress{FinalHeight: c.provenHeight()}
	}
	return wire.Progress{
		View: c.state.View, Requested: c.change.requested[c.id],
		LockView: c.state.Lock.View, LockHeight: c.state.Lock.Height, FinalHeight: c.provenHeight(),
	}
}

// OnProgress takes a peer's Progress. One that stays behind gets the
// certificates that it lacks, and fetches the rest.
func (c *Chain) OnProgress(from int, p wire.Progress) {
	if p.View > c.change.entered[from] || p.Requested != c.change.requested[from] {
		c.change.entered[from], c.change.requested[from] = max(c.change.entered[from], p.View), p.Requested
		c.unsettled = true
	}
	peer := &c.retransmitter.peers[from]
	before := peer.Progress
	peer.Progress = p
	if peer.helped {
		return
	}
	if p.View < c.state.View && p.View == before.View {
		peer.helped = c.relayReports(from)
	}
	if peer.lock.needsHelp(wire.Ref{View: p.LockView, Height: p.LockHeight}, c.state.Lock.Ref) {
		c.host.Send(from, new(c.state.Lock))
		peer.helped = true
	}
	if peer.final.needsHelp(wire.Ref{Height: p.FinalHeight}, wire.Ref{Height: c.provenHeight()}) {
		c.host.Send(from, new(c.state.Final))
		peer.helped = true
	}
}

// Heartbeat runs the timers, and is called several times in each view timeout.
func (c *Chain) Heartbeat() {
	c.checkTimers()
	for i := range c.retransmitter.peers {
		c.retransmitter.peers[i].helped = false
	}
	progress := c.Progress()
	progress.Requested = 0
	if progress != c.retransmitter.last {
		c.retransmitter.last, c.retransmitter.still = progress, 0
		return
	}
	c.retransmitter.still++
	if c.Started() && c.retransmitter.still%resendVotesEvery == 0 {
		c.resendVotes()
	} else if !c.Started() && c.retransmitter.still%resendReportsEvery == 0 && c.changeUnderWay() {
		c.resendViewChange()
	}
}

// resendVotes sends only the latest: everyone converges on the primary's last
// block, and committing that commits the rest.
func (c *Chain) resendVotes() {
	if lock := c.state.Lock.Ref; lock.Height > c.provenHeight() {
		c.sendLockMessage(lock)
		c.unsettled = true
	}
	b := c.tree.blocks[c.state.LastVote.Digest]
	switch {
	case b == nil || b.vote == nil || !b.Above(c.state.Lock.Ref):
	case c.isPrimary():
		c.sendToSilent(c.lockingKind(), b.Ref, b.proposal())
	default:
		c.sendVote(b.vote)
	}
}

// changeUnderWay reports whether f+1 replicas, with this one, are between views.
// Fewer can wait for ever while the rest work, and nobody needs their reports.
func (c *Chain) changeUnderWay() bool {
	between := 1
	for _, peer := range c.retransmitter.peers {
		if peer.View > peer.LockView {
			between++
		}
	}
	return between >= c.config.Witnesses()
}

func (c *Chain) resendViewChange() {
	c.unsettled = true
	if c.change.seal != nil {
		c.sendReport()
	}
	if c.change.opened != nil {
		c.sendToSilent(wire.KindOpening, c.state.Opening, c.change.opened)
	}
	if c.state.Opening.View == c.state.View && c.change.unattestedOpening == nil {
		c.sendOpeningVote()
	}
}

// sendToSilent sends a message to those whose vote on a block has not come.
func (c *Chain) sendToSilent(kind wire.Kind, ref wire.Ref, m wire.Message) {
	for peer := range c.config.N() {
		if peer != c.id && !c.hasHeard(kind, ref, peer) {
			c.host.Send(peer, m)
		}
	}
}
