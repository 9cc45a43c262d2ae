package sim

import (
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
)

// drawRules chooses the rules that a run starts on. In a mixed run it also chooses the upgrades.
func (p *plan) drawRules(rng random) {
	p.migrations = migrations{versions: pick(rng, []int{2, 3}, []int{2, 3}, []int{2}, []int{3}), slow: rng.chance(0.7), flawed: rng.chance(0.4)}
	if p.mixed = !p.faultless && rng.chance(0.25); !p.mixed {
		p.Rules = appVersion(pick(rng, 1, 1, 1, 3))
		return
	}
	at := pick(rng, 0, 0, 0, 1, 2, 2, 3)
	p.Rules = releases[at]
	if len(p.changes) == 0 {
		p.drawHandoverFaults(rng)
	}
	for count := pick(rng, 0, 1, 1, 2, 2, 3); count > 0 && at < len(releases)-1; count-- {
		at = max(rng.between(at+1, len(releases)-1), pick(rng, 0, 3))
		p.upgrades = append(p.upgrades, releases[at])
		p.changes = slices.Insert(p.changes, rng.between(0, len(p.changes)), upgrade)
	}
	if len(p.Byzantine) > 0 && rng.chance(0.5) {
		p.attacks = append(p.attacks, censoredMigrations)
	}
	p.endsIdle = p.endsIdle || len(p.Byzantine) == 0
	if p.Rules == cluster.FirstRules && slices.Contains(p.faults, divergence) { // the oldest build compares only checkpoints
		p.Settings.CheckpointBytes = min(p.Settings.CheckpointBytes, 3*state.BlockWeight)
	}
}

// lastRules are the newest that may come into force.
func (p *plan) lastRules() cluster.Rules {
	if len(p.upgrades) == 0 {
		return p.Rules
	}
	return p.upgrades[len(p.upgrades)-1]
}

// operators choose the programs of the correct hosts in a mixed run. They do not wait for one another
// or for the administrators, so an upgrade may leave any number of hosts behind until the healing.
type operators struct {
	n   *nemesis
	rng random
	// goal is the newest rules that may come into force.
	goal cluster.Rules
	// neglected are the hosts that keep their first program at least until the healing.
	neglected set
}

func (r *run) setUpOperators() {
	o := &operators{n: r.nemesis, rng: newRandom(r.plan.Seed, "operators"), goal: r.plan.lastRules()}
	r.nemesis.operators, r.onUnfit = o, o.onUnfit
	for _, h := range r.hosts {
		o.adopt(h, r.plan.lasting)
	}
}

// programFor draws a program that can run some rules.
func (o *operators) programFor(rules cluster.Rules) cluster.Rules {
	return pick(o.rng, slices.DeleteFunc(slices.Clone(releases), func(program cluster.Rules) bool { return lacks(program, rules) })...)
}

// adopt gives a new host its first program, and replaces that a few times within some time.
func (o *operators) adopt(h *host, within time.Duration) {
	rng, first := o.rng, o.n.c.Config.InForce()
	switch {
	case !h.correct:
		return
	case o.n.healed:
		h.program = o.programFor(o.goal)
		return
	}
	h.program = pick(rng, first, o.programFor(first), o.programFor(o.goal))
	if rng.chance(0.1) {
		h.program, o.neglected = first, o.neglected.with(h.id)
		return
	}
	if rng.chance(0.7) {
		o.n.after(rng.span(0, within/2), func() { h.install(o.programFor(o.goal)) })
	}
	if rng.chance(0.25) {
		o.n.after(rng.span(0, within), func() { h.install(pick(rng, first, pick(rng, releases...), otherProgram)) })
	}
}

// onUnfit answers a host's refusal to start.
func (o *operators) onUnfit(h *host) {
	if !o.neglected.has(h.id) {
		o.n.after(pick(o.rng, o.n.trips(2), o.n.timeouts(0, 3)), func() { h.install(o.programFor(h.epoch.Config.InForce())) })
	}
}

// heal gives each host a program that will last, except for some that can be spared.
func (o *operators) heal(breakSome bool) {
	c := o.n.c
	for _, h := range c.hosts {
		switch {
		case !lacks(h.program, o.goal):
		case breakSome && c.mayStayBroken(h):
			c.tracef("%s keeps its program", h.name)
			c.countIf("program: never upgraded", true)
			h.broken = true
		default:
			h.install(o.programFor(o.goal))
		}
	}
}

// raiseRules puts the next of the planned upgrades in a configuration, and reports whether one was left.
func (r *run) raiseRules(next *cluster.Config) bool {
	if r.upgraded == len(r.plan.upgrades) {
		return false
	}
	next.Rules = r.plan.upgrades[r.upgraded]
	r.options.allowObservers(next)
	r.upgraded++
	r.nemesis.traffic(0, r.nemesis.trips(30), r.admins.rng.IntN(6)) // some of it meets the migration
	if r.admins.rng.chance(0.3) {
		r.nemesis.after(r.nemesis.timeouts(0, 3), func() { r.admins.proposeFlawed(lowersRules) })
	}
	return true
}

// lowerRules takes a configuration back to older rules, and reports whether there are any.
func (a *admins) lowerRules(next *cluster.Config) bool {
	lower := slices.DeleteFunc(slices.Clone(releases), func(rules cluster.Rules) bool { return !older(rules, next.InForce()) })
	if len(lower) > 0 {
		next.Rules = pick(a.rng, lower...)
		a.c.options.allowObservers(next)
	}
	return len(lower) > 0
}

// migrating reports whether a host has records left to migrate, as far as is known.
func (h *host) migrating() bool {
	version := h.c.Config.InForce().Version
	mayFail := h.c.options.migrations.flawed && version == 2
	return version > 1 && (h.epoch != h.c.epoch || h.migrated != version && (!mayFail || !h.migrationFailed))
}

// awaitMigration waits, and submits nothing, until each healthy member has migrated all the records that it can.
func (c *Cluster) awaitMigration(limit time.Duration) error {
	waiting := func(h *host) bool { return h.healthy() && h.placeIn(c.Config) >= 0 && h.migrating() }
	if !c.advance(limit, func() bool { return !slices.ContainsFunc(c.peers[:c.Config.N()], waiting) }) {
		c.fail("migration", "still unfinished after %v\n%s", limit, c.summary())
	}
	return c.err()
}
