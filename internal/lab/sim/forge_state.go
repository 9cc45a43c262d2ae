package sim

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// These attacks aim at the comparison of states and at migrations. They go on in an idle cluster,
// so they take nothing from the budget.

const (
	migrationBody = "migrate"
	// requestsPerTimeout is how often the members ask for a needless migration.
	requestsPerTimeout = 2
)

// wrongRoot is the same from every member, so that their lies add up.
var wrongRoot = crypt.Hash([]byte("wrong root"))

// contradict has every member reply to a correct replica's digest. If that replica has diverged, or
// another has, they may side with the wrong state.
func (a *adversary) contradict(to int, m *wire.StateDigest) {
	if !a.attacks[falseDigests] || m.Reply || len(a.members) == 0 {
		return
	}
	if a.c.peers[to].diverged {
		a.divergent = *m
	}
	if !a.rng.chance(0.3) {
		return
	}
	a.note(falseDigests)
	digest := wrongRoot
	if a.divergent.Slot == m.Slot {
		digest = a.divergent.Digest
	}
	for _, from := range a.members {
		a.send(from, 0, setOf(to), &wire.StateDigest{Slot: m.Slot, Digest: digest, Reply: true})
		for range pick(a.rng, 0, 0, 0, 0, 1, 1, 2, 10) {
			slot := pick(a.rng, m.Slot, a.falseNumber(m.Slot), a.rng.Uint64N(m.Slot+1))
			a.send(from, 0, setOf(to), &wire.StateDigest{Slot: slot, Digest: digest, Reply: a.rng.chance(0.7)})
		}
	}
}

// falseDigest replaces a member's own digest.
func (a *adversary) falseDigest(m *wire.StateDigest) *wire.StateDigest {
	return &wire.StateDigest{Slot: pick(a.rng, m.Slot, m.Slot, a.falseNumber(m.Slot)), Digest: wrongRoot, Reply: m.Reply}
}

// askingForRepair goes with false digests, so that the others take checkpoints for the liar.
func askingForRepair(m *wire.Status) *wire.Status {
	status := *m
	status.NeedsSnapshot = true
	return &status
}

func isMigration(r *wire.Request) bool {
	return len(r.Commands) == 1 && r.Commands[0].System && string(r.Commands[0].Body) == migrationBody
}

// migrationRequest is a member's, with an id that may be new.
func (a *adversary) migrationRequest(member int) *wire.Request {
	sequence := pick(a.rng, 0, a.rng.Uint64N(1<<20))
	return a.c.sign(a.c.identity(member), wire.RequestFields{
		First: sequence, Done: sequence, Chain: uint8(a.rng.Uint32()),
		Commands: []wire.Command{{System: true, Body: []byte(migrationBody)}},
	})
}

// askForMigrations sends correct replicas migration requests, whether or not records are left to migrate.
func (a *adversary) askForMigrations() {
	c := a.c
	if c != c.epoch { // a later epoch has its own adversary
		return
	}
	// While a migration is due these would help it along, and so hide a fault in the correct replicas' own requests.
	if !slices.ContainsFunc(c.peers[:c.Config.N()], func(h *host) bool { return h.healthy() && h.migrating() }) {
		from := a.member()
		a.note(needlessMigrations)
		a.send(from, 0, c.byzantine.not(), &wire.Forward{Request: a.migrationRequest(from)})
	}
	c.After(c.options.ViewTimeout/requestsPerTimeout, a.askForMigrations)
}

// withholdsMigration reports whether a member's message would help a migration along in an idle cluster.
// The member's replica asks for the migration like any other, so its blocks must be held back too.
func (a *adversary) withholdsMigration(message wire.Message) bool {
	if !a.attacks[censoredMigrations] {
		return false
	}
	switch m := message.(type) {
	case *wire.Forward:
		return isMigration(m.Request)
	case *wire.Proposal:
		return m.Payload != nil && len(m.Payload.Requests) > 0 &&
			!slices.ContainsFunc(m.Payload.Requests, func(r *wire.Request) bool { return !isMigration(r) })
	}
	return false
}
