// Package reads is a replica's part in reads that skip the log, and in events.
//
// A Reader runs the rounds for the replica's own party, and answers the probes of other readers
// (reader.go). A Server answers clients that have no state: their queries (queries.go) and their
// subscriptions to events (subscriptions.go). Package read has the rule that both rely on.
package reads

import (
	"github.com/duobft/duobft/internal/protocol/replica/attest"
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/execution"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Parts are the other parts of a replica that reads need.
type Parts struct {
	Peers    *peers.Table
	Chains   *chains.Set
	Attester *attest.Attester
	Executor *execution.Executor
	// Diverged reports whether final state is wrong or absent.
	Diverged func() bool
}

func (p *Parts) places() []wire.Place {
	places := make([]wire.Place, p.Chains.Len())
	for i, c := range p.Chains.All() {
		places[i] = c.Place()
	}
	return places
}

// position calls use with a member's answer to a probe, now or once its USIG has signed.
func (p *Parts) position(reader attest.Reader, probe wire.Probe, use func(*wire.Position)) {
	if probe.Urgent {
		p.Chains.Get(0).Hurry() // only a single chain defers finality
	}
	// The places are read after the USIG has answered, so they are no lower than what it names.
	answer := func(status usig.Status) {
		use(&wire.Position{Nonce: probe.Nonce, Chains: p.places(), Attested: status.Last, Signature: status.Signature})
	}
	if probe.Signed {
		p.Attester.Status(reader, probe.Nonce, answer)
	} else {
		answer(usig.Status{})
	}
}
