package sim

import (
	"slices"

	labhost "github.com/duobft/duobft/internal/lab/host"
	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// ownParty is the programs that run in a host's process and trust it. They outlive a change of core.
type ownParty struct {
	// client is nil until the process needs one.
	client *Client
	// reads wait for the core.
	reads []*ownRead
}

type ownRead struct {
	*read
	// ticket is zero until this core has been told of the read.
	ticket uint64
}

// withReplica does something in the host's next turn, if it runs a member or an observer.
func (h *host) withReplica(do func(*replica.Replica)) {
	if h.member() || h.observing() {
		h.accept(input{do: func(core labhost.Core) { do(core.(*replica.Replica)) }})
	}
}

// ownClient returns nil if the host runs no member or observer, or if the addresses are running out.
func (h *host) ownClient() *Client {
	if !h.member() && !h.observing() {
		return nil
	}
	if h.own.client == nil && h.c.hasAddresses() {
		h.own.client = h.c.startClient(ownClientKey, h)
		h.setOwn()
	}
	return h.own.client
}

func (h *host) setOwn() {
	if engine, ok := h.core.(*replica.Replica); ok {
		engine.SetOwn(h.own.client.route)
	}
}

// resumeOwn tells a new core what the last one knew of the host's own party.
func (h *host) resumeOwn() {
	cl := h.own.client
	if cl == nil {
		return
	}
	h.setOwn()
	cl.act(cl.caller.OwnRestarted)
	reads := h.own.reads
	h.own.reads = nil
	for _, r := range reads {
		h.beginRead(r.read)
	}
}

// endOwn ends the process's programs.
func (h *host) endOwn() {
	if h.own.client != nil {
		h.own.client.exit()
	}
	h.own = ownParty{}
}

// read has the host read its own state. It must have a client.
func (h *host) read(r *read) {
	r.reader, r.client = h.name, h.own.client
	h.c.reads.begin(r)
	h.beginRead(r)
}

func (h *host) beginRead(r *read) {
	if !h.member() && !h.observing() {
		r.client.ask(r, false)
		return
	}
	waiting := &ownRead{read: r}
	h.own.reads = append(h.own.reads, waiting)
	h.later(0, func() { h.withReplica(func(engine *replica.Replica) { waiting.ticket = engine.BeginRead(r.level) }) })
}

func (h *host) endReads(readable replica.Readable) {
	var ended []*read
	h.own.reads = slices.DeleteFunc(h.own.reads, func(r *ownRead) bool {
		ends := r.level == readable.Level && r.ticket > 0 && r.ticket <= readable.Through
		if ends {
			ended = append(ended, r.read)
		}
		return ends
	})
	if readable.View == nil {
		for _, r := range ended {
			h.passBarrier(r)
		}
		return
	}
	defer readable.View.Release()
	h.checkNotEnded(readable.View.Slot())
	for _, r := range ended {
		h.c.countIf("read: by a member", h.member())
		h.c.countIf("read: by an observer", h.observing())
		h.readFrom(readable.View, r)
	}
}

func (h *host) readFrom(view *state.View, r *read) {
	h.checkCommitted(r.level, view.Slot(), view.Tips())
	result, err := view.Query(h.epoch.Config.ClientName(r.client.route.Client), r.body())
	if err != nil {
		h.c.fail("fatal error", "%v: %v", r, err)
	}
	h.c.reads.noteGiven(h.epoch, r.level, result)
	h.c.reads.end(r, result, h.epoch.hybridHolds())
}

// passBarrier sends a query through the log. Once the host itself has run that, its state is fresh.
// If the members answer first, the host is behind, and they are asked for the read too.
func (h *host) passBarrier(r *read) {
	cl, incarnation := r.client, h.incarnation
	h.c.countIf("read: sent to the log by its node", true)
	cl.act(func() {
		id, _ := cl.caller.LogQuery(state.NextEventQuery(), r.level)
		cl.queries[id] = func(a caller.Answer) {
			switch {
			case h.incarnation != incarnation: // a new core has lost the layers that were not final
				h.beginRead(r)
			case !a.Own:
				cl.ask(r, false)
			default:
				h.readAsItIs(r)
			}
		}
	})
}

func (h *host) readAsItIs(r *read) {
	waiting := &ownRead{read: r}
	h.own.reads = append(h.own.reads, waiting) // for the next core, if this one ends first
	h.withReplica(func(engine *replica.Replica) {
		h.afterDrain = append(h.afterDrain, func() {
			view := engine.View(r.level)
			h.held = append(h.held, heldOutput{view: view, then: func() {
				h.own.reads = slices.DeleteFunc(h.own.reads, func(other *ownRead) bool { return other == waiting })
				if view == nil {
					r.client.ask(r, false)
					return
				}
				defer view.Release()
				h.c.countIf("read: after a barrier", true)
				h.readFrom(view, r)
			}})
		})
	})
}

func (h *host) answerOwn(m wire.ToClient) {
	if cl := h.own.client; cl != nil {
		h.c.tracef("  %s > its own %s %s", h.name, cl.name, lazy{m})
		h.c.execution.answered(h, replica.Answer{To: cl.route, Message: m})
		h.c.countIf("client: answered by its own node", true)
		cl.act(func() { cl.caller.ReceiveOwn(m) })
	}
}
