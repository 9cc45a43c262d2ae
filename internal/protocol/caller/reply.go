package caller

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const levels = int(wire.Final)

// fingerprint is a short form of a result, so that a faulty replica's values take no memory. The value
// itself comes from the reply that completes a match.
type fingerprint struct {
	outcome wire.Outcome // zero if there is no result
	length  uint8        // of a short value, which is kept whole; else hashed
	value   crypt.Digest
}

const hashed = 255

func fingerprintOf(r *wire.Result) fingerprint {
	f := fingerprint{outcome: r.Outcome}
	if len(r.Value) > len(f.value) {
		f.length, f.value = hashed, crypt.Hash(r.Value)
	} else {
		f.length = uint8(copy(f.value[:], r.Value))
	}
	return f
}

// contradicts reports whether a final result shows an early one to be wrong.
func (f fingerprint) contradicts(early fingerprint) bool {
	lost := f.outcome == wire.Forgotten || f.outcome == wire.Expired || early.outcome == wire.Forgotten
	return early.outcome != 0 && f != early && !lost
}

// vote is one replica's attested vote, shared by all the results that it backs.
type vote struct {
	block       wire.Ref
	attestation crypt.Signature
	verified    bool
}

// commandReply is what one replica has replied about one command at one level.
type commandReply struct {
	result fingerprint
	alarm  bool
	vote   *vote // at the Voted level only
	// voucher has been checked. It is at the Final level only.
	voucher *wire.Voucher
}

func (c *Caller) onReply(from int, reply *wire.Reply) {
	if reply.Level < wire.Voted || reply.Level > wire.Final || len(reply.Results) > wire.MaxRequestCommands {
		return
	}
	final := reply.Level == wire.Final || c.Config.Protocol == cluster.MinBFT
	if !final && c.alarm {
		return
	}
	latest := commandReply{alarm: reply.Alarm}
	if reply.Level == wire.Voted {
		if latest.vote = c.voteIn(from, reply); latest.vote == nil {
			return
		}
	}
	for i := range reply.Results {
		result := &reply.Results[i]
		cmd := c.awaiting(reply, result, final)
		// Members that cannot be muted must not always beat the own node, whose answer alone makes a barrier.
		if cmd == nil || cmd.query != nil && c.muted {
			continue
		}
		replies := cmd.replies[int(reply.Level-wire.Voted)*len(c.peers):][:len(c.peers)]
		latest.result, latest.voucher = fingerprintOf(result), nil
		if final && cmd.needsVoucher(result) {
			// Only a replica's first final reply is checked, so a faulty one cannot cause more work.
			if reply.Level != wire.Final || replies[from].result.outcome != 0 || !c.voucherValid(from, cmd, result) {
				continue
			}
			latest.voucher = result.Voucher
		}
		replies[from] = latest
		if !c.matched(replies, latest) {
			continue
		}
		event := Event{Sequence: result.Sequence, Final: final, Result: *result, Alarm: c.alarmed(replies)}
		if final {
			event.Receipt = c.receipt(cmd, replies, latest)
		}
		c.out.Events = slices.Grow(c.out.Events, len(reply.Results)-i)
		c.accept(cmd, event, latest.result, false)
	}
}

// awaiting returns the command that a result could answer, or nil.
func (c *Caller) awaiting(reply *wire.Reply, result *wire.Result, final bool) *command {
	switch cmd := c.command(result.Sequence); {
	case cmd == nil || cmd.request == nil || cmd.request.Session != reply.Session:
	case result.Outcome < wire.OK || result.Outcome > wire.Denied:
	case !final && (!cmd.Early || cmd.answer.outcome != 0):
	case !final && result.Outcome == wire.Expired: // it may be about a late copy, with the real result still to come
	default:
		return cmd
	}
	return nil
}

// accept acts on a result that a correct replica has given. own says that it was the client's own node.
func (c *Caller) accept(cmd *command, event Event, result fingerprint, own bool) {
	query := cmd.query
	switch {
	case event.Final:
		event.Undone = result.contradicts(cmd.answer)
		c.finish(event.Sequence, cmd)
	case event.Alarm:
		return
	default:
		cmd.answer = result
		c.allowPostponement(cmd)
	}
	if query != nil {
		c.onLoggedResult(query, event, own)
	} else {
		c.out.Events = append(c.out.Events, event)
	}
}

// voteIn returns the vote in a Voted reply, or nil if it cannot count. With
// several chains, one block's certificate does not fix what runs before it.
func (c *Caller) voteIn(from int, reply *wire.Reply) *vote {
	p := &c.peers[from]
	if c.Config.Chains != 1 || p.forger {
		return nil
	}
	if v := p.lastVote; v == nil || v.block != reply.Block || v.attestation != reply.Attestation {
		p.lastVote = &vote{block: reply.Block, attestation: reply.Attestation}
	}
	return p.lastVote
}

// matched reports whether f+1 replicas have replied the same as latest.
func (c *Caller) matched(replies []commandReply, latest commandReply) bool {
	matching := make([]int, 0, 16)
	for replica := range replies {
		s := &replies[replica]
		if s.result == latest.result && s.slot() == latest.slot() && (latest.vote == nil || s.vote.block == latest.vote.block && !c.peers[replica].forger) {
			matching = append(matching, replica)
		}
	}
	if len(matching) < c.Config.Witnesses() {
		return false
	}
	return latest.vote == nil || len(matching)-c.findForgers(replies, matching) >= c.Config.Witnesses()
}

// findForgers checks the replicas' votes that have not been checked yet, and
// returns how many were false.
func (c *Caller) findForgers(replies []commandReply, replicas []int) (found int) {
	var claims []crypt.Claim
	var claimants []int
	domain := wire.DomainOf(c.Config, 0)
	for _, replica := range replicas {
		if v := replies[replica].vote; !v.verified {
			statement := domain.Attestation(v.block, v.attestation)
			claims = append(claims, statement.Claim(c.Config.ID, c.Config.USIGAt(replica, v.block.View)))
			claimants = append(claimants, replica)
		}
	}
	if claims == nil {
		return 0
	}
	allTrue := c.Verifier.Verify(claims...)
	for i, replica := range claimants {
		if allTrue || c.Verifier.Verify(claims[i]) {
			replies[replica].vote.verified = true
		} else {
			c.peers[replica].forger = true
			found++
		}
	}
	return found
}

func (c *Caller) alarmed(replies []commandReply) bool {
	alarms := 0
	for i := range replies {
		if replies[i].alarm {
			alarms++
		}
	}
	return c.alarm || alarms >= c.Config.Witnesses()
}

func (c *Caller) onEvidence(from int, e *wire.Evidence) {
	if e.Replica < 0 || e.Replica >= len(c.peers) || c.peers[e.Replica].evidence != nil ||
		c.peers[from].forger || !usig.Conflict(e.A, e.B) {
		return
	}
	if !c.Config.Convicts(e.Replica, e.A, e.B, c.Verifier) {
		c.peers[from].forger = true
		return
	}
	c.peers[e.Replica].evidence, c.alarm = e, true
	c.sendToEveryone(e)
}
