package sim

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func (c *Cluster) tracef(format string, args ...any) {
	if c.options.Trace != nil {
		// A trace that cannot be written must not change the run.
		_, _ = fmt.Fprintf(c.options.Trace, "%11.6f  %s\n", c.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

// countIf counts a path if it was taken.
func (c *Cluster) countIf(path string, taken bool) {
	if taken {
		c.counts[path]++
	}
}

func (c *Cluster) nameOf(address int) string {
	if n := c.firstClient(); address >= n {
		return fmt.Sprint("c", address-n)
	}
	return fmt.Sprint("r", address)
}

func (c *Cluster) tracePacket(p Packet, delay time.Duration, deliver bool) {
	fate := "LOST"
	if deliver {
		fate = fmt.Sprintf("due %.6f", (c.now + delay).Seconds())
	}
	c.tracef("  %s > %s%s %s (%s)", c.nameOf(p.From), c.nameOf(p.To), c.onChain(p.Chain), describe(p.Message), fate)
}

func (c *Cluster) onChain(chain int) string {
	if c.Config.Chains == 1 {
		return ""
	}
	return fmt.Sprintf(" [chain %d]", chain)
}

func (c *Cluster) traceEvent(h *host, e replica.Event) {
	if c.options.Trace != nil {
		c.tracef("%s%s %s %v slot %d", h.name, c.onChain(e.Chain), e.Kind, e.Block, e.Slot)
	}
}

func (c *Cluster) traceStatements(h *host, statements []usig.Statement) {
	if c.options.Trace != nil {
		for _, s := range statements {
			c.tracef("%s's USIG signs %s", h.name, describe(s))
		}
	}
}

type logLines struct {
	c    *Cluster
	name string
}

func (l logLines) Write(line []byte) (int, error) {
	l.c.tracef("%s logs %s", l.name, bytes.TrimSpace(line))
	return len(line), nil
}

// traceLogger puts a replica's log in the trace, without the wall clock.
func traceLogger(c *Cluster, name string) *slog.Logger {
	return slog.New(slog.NewTextHandler(logLines{c, name}, &slog.HandlerOptions{
		Level: slog.LevelDebug,
		ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return a
		},
	}))
}

// summary describes the state of every party.
func (c *Cluster) summary() string {
	var text strings.Builder
	for _, h := range c.observers {
		fmt.Fprintf(&text, "  %s at %+v: up %v, final %d\n", h.name, h.followed.Epoch(), h.up, h.finalSlot)
	}
	for _, r := range c.reads.waiting {
		fmt.Fprintf(&text, "  %v is waiting\n", r)
	}
	for _, cl := range c.clients {
		for i := 0; i < len(cl.subscribers) && !cl.exited; i++ {
			fmt.Fprintf(&text, "  %s waits for event %d, of %d\n", cl.name, cl.subscribers[i].next, c.reads.acknowledged.events)
		}
	}
	for _, h := range c.hosts {
		switch info := c.Info(h.id); {
		case !h.correct:
			fmt.Fprintf(&text, "  %s is Byzantine\n", h.name)
		case h.unfit:
			fmt.Fprintf(&text, "  %s has only %v at %+v\n", h.name, h.program, h.followed.Epoch())
		case !h.up:
			fmt.Fprintf(&text, "  %s is down\n", h.name)
		case !h.member():
			fmt.Fprintf(&text, "  %s is no member at %+v\n", h.name, h.followed.Epoch())
		default:
			fmt.Fprintf(&text, "  %s at %+v: hybrid %d, final %d, checkpoint %d, transferring %v, repairing %v, migrated to %d, %+v\n",
				h.name, h.followed.Epoch(), info.HybridHeight, info.FinalHeight, info.CheckpointHeight, info.Transferring, info.Repairing, h.migrated, info.Chains)
		}
	}
	fmt.Fprintf(&text, "  %d commands are waiting", c.execution.pending)
	for _, call := range c.execution.calls {
		if !call.Done() && !call.abandoned {
			fmt.Fprintf(&text, ", the oldest %s's #%d", call.client.name, call.sequence)
			break
		}
	}
	return text.String()
}

// lazy describes a message only if it is printed.
type lazy struct{ message any }

func (l lazy) String() string { return describe(l.message) }

func kindName(kind wire.Kind) string {
	return map[wire.Kind]string{wire.KindVote: "vote", wire.KindOpening: "opening-vote", wire.KindLock: "lock", wire.KindHybrid: "hybrid"}[kind]
}

func describe(message any) string {
	switch m := message.(type) {
	case wire.Envelope:
		return describe(m.Message)
	case *wire.Header:
		if m.Opening {
			return fmt.Sprintf("opening v%d/h%d on %s", m.View, m.Height, m.Parent.Short())
		}
		return fmt.Sprintf("v%d/h%d on %s, justify h%d, %d bytes", m.View, m.Height, m.Parent.Short(), m.JustifyHeight, m.Size)
	case *wire.Proposal:
		return "proposal " + describe(&m.Header)
	case *wire.Vote:
		return fmt.Sprintf("%s %v", kindName(m.Kind), m.Ref)
	case *wire.Certificate:
		var signers []int
		for _, share := range m.Shares {
			signers = append(signers, share.Replica)
		}
		return fmt.Sprintf("%s certificate %v by %v", kindName(m.Kind), m.Ref, signers)
	case *wire.Proof:
		return fmt.Sprintf("proof of %v: %s", m.Ref(), describe(&m.Certificate))
	case *wire.Report:
		return fmt.Sprintf("report of r%d for v%d: lock %v, %s, trail of %d", m.Replica, m.View, m.Lock.Ref, describe(m.Seal), len(m.Trail))
	case *wire.NewView:
		var from []int
		for _, report := range m.Reports {
			from = append(from, report.Replica)
		}
		return fmt.Sprintf("new view: %s, reports of %v", describe(&m.Opening), from)
	case usig.Statement:
		text := fmt.Sprintf("v%d/h%d/%s", m.Position.View, m.Position.Height, m.Digest.Short())
		if m.Seal {
			return fmt.Sprintf("seal of lane %d for v%d after %s", m.Lane, m.Floor.View, text)
		}
		return fmt.Sprintf("attestation of %s on lane %d", text, m.Lane)
	case *wire.Fetch:
		return fmt.Sprintf("fetch h%d/%s, %d ancestors", m.Height, m.Digest.Short(), m.Ancestors)
	case *wire.Headers:
		return fmt.Sprintf("%d headers", len(m.Headers))
	case *wire.Status:
		return fmt.Sprintf("status %v executed %d pruned %d stable %d snapshot %v/%d", m.Chains, m.Executed, m.Pruned, m.Stable, m.NeedsSnapshot, m.Transfer)
	case *wire.Forward:
		return "forward " + describe(m.Request)
	case *wire.Evidence:
		return fmt.Sprintf("evidence against r%d", m.Replica)
	case *wire.SignedCheckpoint:
		return fmt.Sprintf("checkpoint %d/%s with %d shares", m.Checkpoint.Slot, m.Checkpoint.Root.Short(), len(m.Shares))
	case *wire.StateDigest:
		return fmt.Sprintf("digest %d/%s, reply %v", m.Slot, m.Digest.Short(), m.Reply)
	case *wire.FetchChunk:
		return fmt.Sprintf("fetch chunk of %d from %x", m.Slot, m.From)
	case *wire.Chunk:
		return fmt.Sprintf("chunk of %d from %x, %d bytes, last %v, missing %v", m.Slot, m.From, len(m.Entries), m.Last, m.Missing)
	case *wire.Request:
		return fmt.Sprintf("request %d/%04x #%d+%d done %d chain %d", m.Session.Birth, uint16(m.Session.Nonce), m.First, len(m.Commands), m.Done, m.Chain)
	case *wire.Reply:
		text := levelName(m.Level) + " reply"
		for _, r := range m.Results {
			text += fmt.Sprintf(" #%d:%d:%x", r.Sequence, r.Outcome, r.Value[:min(8, len(r.Value))])
		}
		return text
	case *wire.Notice:
		return fmt.Sprintf("notice of views %v, %d opened", m.Views, m.Opened)
	case *wire.Endorsement:
		return "endorsement of " + m.Digest.Short()
	case update:
		return fmt.Sprintf("update of %d bytes", len(m))
	case *wire.Busy:
		return fmt.Sprintf("busy #%d", m.First)
	}
	return describeForReaders(message)
}

func describeForReaders(message any) string {
	switch m := message.(type) {
	case *wire.Probe:
		return fmt.Sprintf("probe %s, signed %v, urgent %v", m.Nonce.Short(), m.Signed, m.Urgent)
	case *wire.Position:
		return fmt.Sprintf("position for %s: %v, attested %v", m.Nonce.Short(), m.Chains, m.Attested)
	case *wire.Query:
		return fmt.Sprintf("%d %s queries at slot %d, %s", len(m.Bodies), levelName(m.Level), m.Slot, describe(&m.Probe))
	case *wire.QueryReply:
		return fmt.Sprintf("%d results from slot %d %v, %s", len(m.Results), m.Slot, m.Tips, describe(&m.Position))
	case *wire.Subscribe:
		return fmt.Sprintf("subscription %d from %d", m.ID, m.From)
	case *wire.Events:
		return fmt.Sprintf("%d events for subscription %d from %d, oldest %d", len(m.Events), m.ID, m.From, m.Oldest)
	case *wire.Mute:
		return fmt.Sprintf("mute, off %v", m.Off)
	case *wire.Tunnel:
		return fmt.Sprintf("tunnel on chain %d: %s", m.Envelope.Chain, describe(m.Envelope))
	}
	return fmt.Sprintf("%T", message)
}
