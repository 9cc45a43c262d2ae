package sim

import (
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// These checks hold a correct member's positions to the model. They find at once a position that is too
// low, which would make a read stale only if a view changed at just the right time.

// queryID names one round of a client's.
type queryID struct {
	route wire.Route
	nonce crypt.Digest
}

// probeIn returns the probe that a message holds, or nil.
func probeIn(message any) *wire.Probe {
	switch m := message.(type) {
	case *wire.Probe:
		return m
	case *wire.Query:
		return &m.Probe
	case *wire.Tunnel:
		return probeIn(m.Envelope.Message)
	}
	return nil
}

// noteProbe records where the host stands as a probe first reaches it.
func (h *host) noteProbe(message any) {
	probe := probeIn(message)
	if probe == nil || len(h.models()) == 0 || h.probed[probe.Nonce] != nil {
		return
	}
	if h.probed == nil {
		h.probed = map[crypt.Digest][]wire.Ref{}
	}
	for _, m := range h.models() {
		tip := m.Position(h.index)
		h.probed[probe.Nonce] = append(h.probed[probe.Nonce], wire.Ref{View: tip.View, Height: tip.Height})
	}
}

func (h *host) checkPosition(p *wire.Position) {
	l, least := h.epoch.ledger, h.probed[p.Nonce]
	for chain, place := range p.Chains {
		if least != nil && least[chain].Above(place.Tip) {
			h.c.fail("position", "%s gives %v on chain %d, and had reached v%d/h%d when it was asked", h.name, place.Tip, chain, least[chain].View, least[chain].Height)
		}
		for b := l.chains[chain].headed[place.Tip.Digest]; b != nil && b.Height > place.Busy.Height; b = l.parent(b) {
			if b.header != nil && b.header.Size > 0 {
				h.c.fail("position", "%s says that no block above %v has commands, and %v has", h.name, place.Busy, b.Ref)
			}
		}
	}
}
