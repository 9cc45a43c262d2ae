package sim

import (
	"bytes"
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// adminClientKey is the client key that submits change proposals. It is never revoked.
const adminClientKey = 2

// flaws are the ways in which a change proposal is made so that it must be refused.
var flaws = []string{"under-signed", "altered after signing", "stale", "replayed", "leaves no quorum", lowersRules}

const lowersRules = "lowers a version"

// admins are the cluster's administrators, and the record of all that they have signed.
type admins struct {
	c               *Cluster
	rng             random
	client          *Client
	changeProposals []*changeProposal
	// planned counts the changes that are still to be made.
	planned int
	orders  []*order
}

// changeProposal is a change that has been submitted.
type changeProposal struct {
	// charter names the configuration that it was made for, and those that readmissions make of it.
	charter crypt.Digest
	next    *cluster.Config
	quotes  []membership.Quote
	body    []byte
	call    *Call
	// valid says that it may take effect, enacted that it did, and accepted that its client was told so.
	valid, enacted, accepted bool
}

func newAdmins(c *Cluster) *admins { return &admins{c: c, rng: newRandom(c.options.Seed, "admins")} }

func (a *admins) approve(m *membership.ChangeProposal, signers int) *membership.ChangeProposal {
	for _, i := range a.rng.Perm(adminKeys)[:signers] {
		m.Approve(adminKey(i))
	}
	return m
}

// propose has a configuration signed, and submits it.
func (a *admins) propose(current, next *cluster.Config) *changeProposal {
	m := membership.NewChange(current, next)
	m.Quotes = quotesFor(current, next)
	return a.submit(&changeProposal{charter: current.Charter(), next: m.Next, quotes: m.Quotes, body: a.approve(m, a.rng.between(adminThreshold, adminKeys)).Encode(), valid: true})
}

// proposeFlawed submits a change proposal that must be refused.
func (a *admins) proposeFlawed(flaw string) {
	current := a.c.Config
	if flaw == "stale" || flaw == "replayed" {
		if current.Charter() == a.c.epochs[0].Config.Charter() {
			return
		}
		current = a.c.epochs[0].Config
	}
	next := current.Draft(membership.Now)
	next.Number, next.Admins[0].Name = a.c.Config.Number+1, "usurper"
	if flaw == "leaves no quorum" {
		next.Faults = next.N()
	}
	if flaw == lowersRules && !a.lowerRules(next) {
		return
	}
	m := membership.NewChange(current, next)
	m.Quotes = quotesFor(current, next)
	body := a.approve(m, adminThreshold).Encode()
	switch flaw {
	case "under-signed":
		m.Approvals = m.Approvals[:adminThreshold-1]
		m.Approve(strangerKey)
		m.Approvals = append(m.Approvals, m.Approvals[0])
		body = m.Encode()
	case "altered after signing":
		m.Next.Threshold = 1
		body = m.Encode()
	case "replayed":
		i := slices.IndexFunc(a.changeProposals, func(old *changeProposal) bool { return old.enacted && old.charter != a.c.Config.Charter() })
		if i < 0 {
			return
		}
		body = a.changeProposals[i].body
	}
	a.c.countIf("motion: "+flaw, true)
	a.submit(&changeProposal{next: m.Next, body: body})
}

func (a *admins) submit(m *changeProposal) *changeProposal {
	c := a.c
	if a.client == nil {
		a.client = c.startClient(adminClientKey, nil)
	}
	m.call = c.execution.begin(a.client, command{})
	m.call.changeProposal, a.changeProposals = m, append(a.changeProposals, m)
	a.client.place(m.call, wire.Command{System: true, Body: m.body})
	c.tracef("%s submits #%d: a change proposal for configuration %d, valid %v", a.client.name, m.call.sequence, m.next.Number, m.valid)
	return m
}

// answered checks the result that the administrators' client got for a change proposal.
func (a *admins) answered(m *changeProposal, result wire.Result) {
	switch m.accepted = result.Outcome == wire.OK; {
	case m.accepted && !m.valid:
		a.c.fail("sanction", "a flawed change proposal for configuration %d was accepted", m.next.Number)
	case !m.accepted && m.valid && a.c.Config.Charter() == m.charter && !a.outdatedByOrder(m):
		a.c.fail("sanction", "a valid change proposal for configuration %d was refused: %s", m.next.Number, result.Value)
	}
	a.c.countIf("motion: lost to a rival", m.valid && !m.accepted)
	a.checkAccepted()
}

// outdatedByOrder reports whether a change proposal would bring back, without a quote, an enclave's key
// that a recovery order has replaced since. Replicas are right to refuse that.
func (a *admins) outdatedByOrder(m *changeProposal) bool {
	return slices.ContainsFunc(a.c.epochs, func(e *epoch) bool {
		config := e.Config
		return config.Attestation != nil && config.Charter() == m.charter && slices.ContainsFunc(m.next.Replicas, func(r cluster.Replica) bool {
			i := config.Index(r.ID)
			return i >= 0 && config.USIG(i) != config.Replicas[i].USIG && config.USIG(i) != r.USIG &&
				!slices.ContainsFunc(m.quotes, func(q membership.Quote) bool { return q.ID == r.ID })
		})
	})
}

func sameButForGenesis(a, b *cluster.Config) bool {
	x, y := *a, *b
	x.Genesis = y.Genesis
	return bytes.Equal(x.Encode(), y.Encode())
}

// checkAccepted checks that no change proposal was reported as accepted while another took effect.
func (a *admins) checkAccepted() {
	for _, m := range a.changeProposals {
		if m.accepted && !m.enacted && m.charter != a.c.Config.Charter() {
			a.c.fail("one successor", "a change proposal for configuration %d was accepted, and another took effect", m.next.Number)
		}
	}
}

// leadsTo reports whether a change proposal makes next of last. Enclaves that were readmitted since it was signed may stay.
func (m *changeProposal) leadsTo(last, next *cluster.Config) bool {
	drafted := *m.next
	drafted.Number, drafted.Replicas = last.Number+1, slices.Clone(drafted.Replicas)
	for i := range min(drafted.N(), next.N()) {
		r, is := &drafted.Replicas[i], next.Replicas[i]
		if old := last.Index(r.ID); old >= 0 && is.Admitted > r.Admitted {
			r.USIG, r.Admitted = last.Replicas[old].USIG, last.Replicas[old].Admitted
		}
	}
	return m.valid && m.charter == last.Charter() && sameButForGenesis(&drafted, next)
}

// checkAuthorized checks that the next configuration comes from a valid change proposal, or else differs
// only in USIG keys from a recovery order or a readmission.
func (a *admins) checkAuthorized(last, next *cluster.Config) {
	c := a.c
	moved := false
	for _, m := range a.changeProposals {
		if m.leadsTo(last, next) {
			m.enacted, moved = true, true
		}
	}
	if moved {
		return
	}
	expected, readmitted, recovered := last.Draft(0), 0, false
	for i := range min(last.N(), next.N()) {
		was, is := &expected.Replicas[i], next.Replicas[i]
		switch {
		case is.Admitted != was.Admitted && last.Attestation != nil:
			c.checkReadmission(*was, is)
			was.USIG, was.Admitted = is.USIG, is.Admitted
			expected.Basis, expected.Lead = last.Charter(), next.Lead
			readmitted++
		case a.hasOrdered(last.Number, i, is.USIG):
			was.USIG, recovered = is.USIG, true
		}
		was.Address = ""
	}
	if !sameButForGenesis(expected, next) || readmitted > 1 || readmitted == 0 && !recovered {
		c.fail("sanction", "configuration %d was made by no valid change proposal, order or readmission", next.Number)
	}
	c.countIf("configuration: enclave readmitted", readmitted > 0)
	c.countIf("configuration: order folded in", readmitted == 0)
}

// busy reports whether a change proposal has yet to be answered, or to be followed.
func (a *admins) busy() bool {
	return a.c.ledger.next != nil || slices.ContainsFunc(a.changeProposals, func(m *changeProposal) bool { return !m.call.Done() || m.accepted && !m.enacted })
}

// finished reports whether every change has been made, each order folded into a configuration, and each enclave admitted.
func (a *admins) finished() bool {
	return a.planned == 0 && !a.busy() && a.pending() == nil && !a.c.awaitsReadmission() && a.c.faulty(a.c.Config, nil) <= a.c.Config.Faults
}
