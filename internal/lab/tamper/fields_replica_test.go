package tamper_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// node hosts one real replica. The test plays all the others.
type node struct {
	*replica.Replica
	now time.Duration
	// served are the blocks that its peers give it when it asks.
	served []block

	events  []replica.Event
	sent    []replica.Send
	answers []replica.Answer
	reads   []replica.Readable
	next    []byte
}

func (w world) start(id int, served ...block) *node {
	n := &node{served: served}
	n.Replica = must(replica.New(replica.Options{
		Config: w.Config, ID: id, Identity: identity(id), USIGKey: key(w.USIG(id)), Verifier: verifier{}, Store: memstore.New(),
		App:      func(*state.Tx, []byte) ([]byte, error) { return nil, nil },
		Observer: func(e replica.Event) { n.events = append(n.events, e) },
	}))
	n.settle()
	return n
}

// settle lets the replica take every step that needs no time.
func (n *node) settle() {
	n.Tick(n.now)
	for more := true; more; {
		more = n.drain()
		more = n.Execute() || more
		more = n.drain() || more
	}
}

func (n *node) drain() (answered bool) {
	out := must(n.Drain())
	n.sent, n.answers, n.next = append(n.sent, out.Sends...), append(n.answers, out.Answers...), append(n.next, out.Next...)
	n.reads = append(n.reads, out.Reads...)
	for _, send := range out.Sends {
		for _, b := range n.served {
			if fetch, ok := send.Message.(*wire.Fetch); ok && fetch.Digest == b.Digest && fetch.Ancestors == 0 {
				n.Receive(send.To, wire.Envelope{Message: b.Proposal})
				answered = true
			}
		}
	}
	return answered
}

// pass lets so many heartbeats go by.
func (n *node) pass(heartbeats int) {
	for range heartbeats {
		n.now += replica.DefaultViewTimeout / 8
		n.settle()
	}
}

func (n *node) hear(from int, m any) *node {
	n.Receive(from, wire.Envelope{Message: m.(wire.Message)})
	n.settle()
	return n
}

func (n *node) deliver(from int, m any) { n.hear(from, m) }

// saw describes the replica's events of some kinds.
func (n *node) saw(kinds ...replica.EventKind) (text string) {
	for _, e := range n.events {
		if slices.Contains(kinds, e.Kind) {
			text += fmt.Sprintf("%s %v slot %d; ", e.Kind, e.Block, e.Slot)
		}
	}
	return text
}

// watch makes the replica a receiver whose effect is its events of some kinds from now on.
func (n *node) watch(kinds ...replica.EventKind) receiver {
	n.events = nil
	return receiver{n.deliver, func() string { return n.saw(kinds...) }}
}

// lastSent is the replica's latest message of a type, or nil.
func lastSent[M wire.Message](n *node) (m M) {
	for _, send := range n.sent {
		if later, ok := send.Message.(M); ok {
			m = later
		}
	}
	return m
}
