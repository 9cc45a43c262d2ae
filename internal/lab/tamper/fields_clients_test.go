package tamper_test

import (
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/receipt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func clientSubjects() []subject {
	return slices.Concat(requestSubjects(), replySubjects(), []subject{receiptSubject()})
}

// connection is one of alice's. Her requests name the seventh.
func connection(nonce int) wire.Route {
	return wire.Route{Client: alice.Public(), Nonce: uint64(nonce)}
}

// overConnections has the receiver take messages from clients, and not from replicas.
func (n *node) overConnections(effect func() string) receiver {
	return receiver{func(from int, m any) {
		n.Attach(connection(from))
		n.Submit(connection(from), m.(wire.ToReplica))
		n.settle()
	}, effect}
}

func requestSubjects() []subject {
	const own = 7
	w := newWorld(4)
	request := w.request(alice, 3, wire.Command{Early: true, Body: []byte("one")}, wire.Command{Body: []byte("two")})
	guest := &wire.Guest{Route: wire.Route{Client: bob.Public(), Nonce: 20}}
	guest.Signature = bob.Sign(guest.Text(w.ID, connection(own)))
	backup := &wire.Backup{Admin: w.Admins[0].Key}
	backup.Signature = key(backup.Admin).Sign(backup.Text(w.Config, 1, connection(own)))

	acts := func(id int, kind replica.EventKind) func() receiver {
		return func() receiver {
			n := w.start(id)
			return n.overConnections(func() string { return n.saw(kind) })
		}
	}
	answers := func(describe func(wire.ToClient) string) func() receiver {
		return func() receiver {
			n := w.start(1)
			return n.overConnections(func() (text string) {
				for _, a := range n.answers {
					text += describe(a.Message)
				}
				return text
			})
		}
	}
	return []subject{{
		name: "request to the primary", message: request, format: toReplica, author: own, relayer: own, receiver: acts(0, consensus.Proposed),
	}, {
		name: "request to a backup", message: request, format: toReplica, author: own, relayer: own, receiver: acts(1, replica.Forwarded),
	}, {
		name: "forwarded request", message: &wire.Forward{Request: request}, format: betweenReplicas, author: 2, relayer: 3,
		receiver: func() receiver { return w.start(0).watch(consensus.Proposed) },
	}, {
		name: "evidence from a client", message: w.twoAttestations(), format: toReplica, author: own, relayer: 3,
		receiver: acts(1, replica.Accused), exceptions: floorOfAnAttestation("A.Floor.* B.Floor.*"),
	}, {
		name: "guest", message: guest, format: toReplica, author: own, relayer: own,
		receiver: answers(func(m wire.ToClient) string {
			if notice, ok := m.(*wire.Notice); ok && notice.Nonce != own && notice.Nonce != stranger {
				return fmt.Sprint("attached ", notice.Nonce)
			}
			return ""
		}),
	}, {
		name: "backup request", message: backup, format: toReplica, author: own, relayer: own,
		receiver: answers(func(m wire.ToClient) string {
			if hold, ok := m.(*wire.Hold); ok && hold.State != wire.HoldDenied {
				return fmt.Sprint("hold ", hold.State)
			}
			return ""
		}),
	}}
}

// connected is alice's client, once every replica has greeted it.
func (w world) connected() *caller.Caller {
	c := caller.New(caller.Options{Config: w.Config, Key: alice, Verifier: verifier{}, Nonce: 7})
	for id := range w.N() {
		c.Connected(id)
		c.Receive(id, &wire.Notice{Views: []uint64{0}, Nonce: 7})
	}
	return c
}

// calling makes alice's client a receiver. It has sent a command, and replica 0 has given first.
func (w world) calling(command wire.Command, first wire.ToClient) func() receiver {
	return func() receiver {
		c := w.connected()
		c.SubmitCommand(command)
		c.Drain()
		c.Receive(0, first)
		var answers string
		return receiver{func(from int, m any) { c.Receive(from, m.(wire.ToClient)) }, func() string {
			for _, e := range c.Drain().Events {
				answers += fmt.Sprintf("%d %v %d %q %v %v; ", e.Sequence, e.Final, e.Result.Outcome, e.Result.Value, e.Alarm, e.Receipt)
			}
			if c.Alarm() {
				return answers + "alarm"
			}
			return answers
		}}
	}
}

func replySubjects() []subject {
	w := newWorld(4)
	body, session, b := []byte("command"), wire.Session{Nonce: 7}, w.first().Ref
	voted := func(id int) *wire.Reply {
		results := []wire.Result{{Outcome: wire.OK, Value: []byte("result")}}
		return &wire.Reply{Level: wire.Voted, Session: session, Results: results, Block: b, Attestation: w.attestation(id, b).Signature}
	}
	vouched := func(id int) *wire.Reply {
		result := wire.Result{Outcome: wire.OK, Value: []byte("result"), Voucher: &wire.Voucher{Command: crypt.Hash(body), Slot: 9}}
		result.Voucher.Signature = identity(id).Sign(result.VoucherText(w.Lineage(), w.Number, alice.Public(), "alice", session))
		return &wire.Reply{Level: wire.Final, Session: session, Results: []wire.Result{result}}
	}
	alarm := exception{Fields: "Alarm", Why: "it is the word of the link's replica, and counts only when f+1 give it"}
	doubled := exception{Fields: "Results", Why: "a replica counts once for each command"}
	return []subject{{
		name: "reply with an attestation", message: voted(1), format: toClient, author: 1, relayer: 1,
		receiver:   w.calling(wire.Command{Early: true, Body: body}, voted(0)),
		exceptions: []exception{alarm, doubled, {Fields: "Results.Voucher", Why: "it is read only in a final result that was asked for with a receipt"}},
	}, {
		name: "reply with a voucher", message: vouched(1), format: toClient, author: 1, relayer: 1,
		receiver:   w.calling(wire.Command{Receipt: true, Body: body}, vouched(0)),
		exceptions: []exception{alarm, doubled, {Fields: "Block.* Attestation", Why: "they are read only in a reply that rests on a vote"}},
	}, {
		name: "evidence to a client", message: w.twoAttestations(), format: toClient, author: 2, relayer: 3,
		receiver: w.calling(wire.Command{Body: body}, &wire.Busy{}), exceptions: floorOfAnAttestation("A.Floor.* B.Floor.*"),
	}}
}

// receiptSubject is of the second configuration, and its reader knows only the first.
func receiptSubject() subject {
	w := newWorld(4)
	r := &receipt.Receipt{
		Cluster: w.ID, Config: 1, Name: "alice", Client: alice.Public(), Session: wire.Session{Birth: 3, Nonce: 7}, Sequence: 4,
		Command: []byte("command"), Result: []byte("result"), Height: 17, Links: []membership.Link{w.handover(0, 2).Link()},
	}
	r.Shares = sharesOf(r.Text(), 0, 1)
	return subject{
		name: "receipt", message: r, format: receipts, author: 2, relayer: 3,
		receiver: func() receiver {
			var proved string
			return receiver{func(_ int, m any) {
				if r := m.(*receipt.Receipt); r.Verify(membership.NewHistory(w.Config), verifier{}) == nil {
					proved = crypt.Hash(r.Text()).String()
				}
			}, func() string { return proved }}
		},
		exceptions: []exception{
			otherSigners("Shares", edited(r, func(r *receipt.Receipt) { r.Shares = sharesOf(r.Text(), 1, 2) })),
			otherSigners("Links.Shares", edited(r, func(r *receipt.Receipt) { r.Links = []membership.Link{w.handover(1, 3).Link()} })),
		},
	}
}
