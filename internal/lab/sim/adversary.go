package sim

import (
	"reflect"
	"slices"
	"strings"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// attack is a way for Byzantine replicas to misbehave.
type attack int

const (
	twins attack = iota
	silence
	selective
	withholding
	starvation
	censorship
	equivocation
	impersonation
	votesForEverything
	falseReports
	falseNewViews
	falseCertificates
	falseAnswers
	falseSnapshots
	falseStatus
	falseEvidence
	replays
	garbling
	floods
	relaying
	rerooting
	rationing
	slowAnswers
	boycott
	falseDigests
	needlessMigrations
	// These need a change to be under way.
	falseHandovers
	secretHandovers
	censoredMigrations
	// These need readers.
	falsePositions
	falseResults
	falseEvents
	falseFeeds
	attackCount
)

func (t attack) String() string {
	return [attackCount]string{
		"twins", "silence", "selective sending", "withheld payloads", "starved finality", "censorship",
		"equivocation", "impersonation", "votes for everything", "false reports", "false new views",
		"false certificates", "false answers", "false snapshots", "false status", "false evidence",
		"replays", "garbled messages", "floods", "altered relays", "rerooted reports", "rationed payloads", "slow answers",
		"boycott of view changes", "false digests", "needless migrations", "false handovers", "handovers for a few", "censored migrations",
		"false positions", "false query results", "false events", "false feeds to observers",
	}[t]
}

const (
	// The adversary starts with forgeryBudget, which keeps runs short, and has at least
	// forgeriesPerTimeout in every view timeout. Attacks that only hold something back cost nothing.
	forgeryBudget, forgeriesPerTimeout = 120, 20
	maxOverheard                       = 128
)

// adversary controls all the Byzantine replicas of an epoch. Each of them is a real replica, whose
// messages the adversary drops or alters. It also sees every message on the network, and forges what it
// can from those with the keys that it holds.
type adversary struct {
	c       *epoch
	rng     random
	members []int
	attacks [attackCount]bool
	budget  int
	// favourites are the replicas that get the messages which the others are denied.
	favourites set
	// denied is what selective sending holds back.
	denied traffic
	// slowness is the share of a deadline that a slow answer takes. anyRoot says that a rerooted report
	// may get any root, and not only the lowest.
	slowness float64
	anyRoot  bool

	overheard []wire.Envelope
	heard     map[reflect.Type]int
	// examined counts the blocks of each chain that have been considered for a vote.
	examined []int
	changes  map[chainView]*viewChange
	// leaked says that it has completed the handover early, and has given it to the favourites.
	leaked bool
	// divergent is the last digest that it has heard from a replica that has diverged.
	divergent wire.StateDigest
	// statuses holds the first that each member's USIG gave for each nonce, and guesses are those that it signed ahead.
	statuses map[memberNonce]usig.Status
	guesses  []crypt.Digest
}

func newAdversary(c *epoch) *adversary {
	rng := newRandom(c.options.Seed, "adversary"+strings.Repeat("+", len(c.epochs)-1))
	a := &adversary{
		c: c, rng: rng, members: c.byzantine.ids(), budget: forgeryBudget, attacks: *c.attacks,
		denied:   traffic(rng.Uint32()),
		examined: make([]int, c.Config.Chains),
		changes:  map[chainView]*viewChange{},
		statuses: map[memberNonce]usig.Status{},
		heard:    map[reflect.Type]int{},
		slowness: pick(rng, 0.3, 0.6, 0.8), anyRoot: rng.chance(0.3),
	}
	// With the primary, the favourites are enough for a hybrid commit and too few for a QC.
	correct := slices.DeleteFunc(rng.Perm(c.Config.N()), c.byzantine.has)
	a.favourites = setOf(correct[:max(1, c.Config.Faults)]...)
	if len(a.members) == 0 { // it has only leavers
		a.budget = 0
		return a
	}
	c.After(c.options.ViewTimeout, a.persist)
	if a.attacks[falsePositions] || a.attacks[falseResults] {
		a.signAhead()
	}
	if a.attacks[rationing] {
		c.After(0, a.fill)
	}
	if a.attacks[needlessMigrations] {
		c.After(0, a.askForMigrations)
	}
	return a
}

// persist keeps the attack up for as long as the run lasts, also after the other faults have healed.
func (a *adversary) persist() {
	a.budget = max(a.budget, forgeriesPerTimeout)
	a.relayUpdate()
	a.c.After(a.c.options.ViewTimeout, a.persist)
}

// tries decides whether to make an attack now, and takes it out of the budget.
func (a *adversary) tries(t attack, odds float64) bool {
	if !a.attacks[t] || a.budget <= 0 || !a.rng.chance(odds) {
		return false
	}
	a.budget--
	return a.note(t)
}

func (a *adversary) note(t attack) bool {
	a.c.counts[attackNames[t]]++
	return true
}

var attackNames = func() (names [attackCount]string) {
	for t := range attackCount {
		names[t] = "adversary: " + t.String()
	}
	return names
}()

func (a *adversary) member() int { return pick(a.rng, a.members...) }

// audience draws who gets a forgery.
func (a *adversary) audience() set {
	n := a.c.Config.N()
	return pick(a.rng, everybody, a.favourites, a.rng.half(n), a.rng.some(n, 1))
}

// soon acts once the current step is over.
func (a *adversary) soon(do func()) { a.c.After(0, do) }

func (a *adversary) send(from, chain int, to set, m wire.Message) {
	a.c.inject(from, to.and(a.c.members), wire.Envelope{Config: a.c.Config.Number, Chain: chain, Message: m})
}

// split gives each Byzantine replica a twin with a copy of its disk. The two
// share keys, and each talks to its own part of the world.
func (c *Cluster) split(rng random) {
	side := set{rng.Uint64(), rng.Uint64()}
	c.countIf(attackNames[twins], true)
	c.tracef("twins split the world into %v and the rest", side.and(below(c.firstClient()+len(c.clients))))
	for _, id := range c.byzantineIDs.ids() {
		h := c.byID[id]
		twin := newHost(c, id)
		twin.name, twin.disk = h.name+"'", &disk{Store: h.disk.Clone()}
		twin.followed, twin.epoch = h.followed, h.epoch
		twin.copyKeys(h)
		h.twin, h.audience, twin.audience = twin, side.or(c.byzantineIDs), side.not().or(c.byzantineIDs)
		c.hosts = append(c.hosts, twin)
		twin.start()
	}
}

// intercept sees every message that a replica sends, and returns who gets it as it is.
func (a *adversary) intercept(h *host, to set, e wire.Envelope) set {
	a.overhear(h.index, e)
	if h.correct {
		a.relay(to, e)
		return to
	}
	kind, view := classify(e.Message)
	switch {
	case a.attacks[silence] && (kind != heartbeats || a.denied&heartbeats != 0):
		a.note(silence)
		return set{}
	case a.attacks[boycott] && kind&(reports|newViews|openingVotes) != 0:
		a.note(boycott)
		return set{}
	case a.withholdsMigration(e.Message):
		a.note(censoredMigrations)
		return set{}
	case a.attacks[selective] && kind&a.denied != 0:
		a.note(selective)
		to = to.and(a.favourites.or(a.c.byzantine))
	case a.attacks[starvation] && kind&normalCase != 0:
		a.note(starvation)
		to = to.and(a.starve(e))
	}
	if kind == reports && a.liesInView(e.Chain, view) || kind == newViews && a.change(e.Chain, view).forgesNewView {
		return set{}
	}
	if a.tries(garbling, 0.05) {
		a.garble(h.index, to, e)
		return set{}
	}
	if to = a.alter(h.index, to, e); a.answerSlowly(h.index, to, e) {
		return set{}
	}
	return to
}

// starve lets through what makes hybrid commits, and nothing that makes them final.
func (a *adversary) starve(e wire.Envelope) set {
	switch m := e.Message.(type) {
	case *wire.Proposal:
		return a.favourites.or(a.c.byzantine)
	case *wire.Certificate:
		if m.Kind != wire.KindVote {
			return everybody
		}
	case *wire.Vote:
		if m.Kind == wire.KindVote {
			return a.favourites
		}
	}
	return set{}
}

func (a *adversary) alter(from int, to set, e wire.Envelope) set {
	var altered wire.Message
	switch m := e.Message.(type) {
	case *wire.Proposal:
		if a.attacks[rationing] && m.Payload != nil && to.size() > 1 { // not an answer to a fetch
			bare := *m
			bare.Payload = nil
			altered = &bare
			break
		}
		if a.attacks[withholding] && m.Payload != nil && a.note(withholding) {
			bare := *m
			bare.Payload = nil
			a.send(from, e.Chain, to.and(a.favourites.not()), &bare)
			return to.and(a.favourites)
		}
		if a.c.Config.Primary(e.Chain, m.Header.View) == from && !m.Header.Opening && a.tries(equivocation, 0.3) {
			deceived := a.audience().not()
			a.soon(func() { a.rival(e.Chain, &m.Header, pick(a.rng, deceived, everybody)) })
			return to.and(deceived.not())
		}
	case *wire.Status:
		if a.tries(falseStatus, 0.3) {
			altered = a.falseStatus(m)
		} else if a.attacks[falseDigests] && a.rng.chance(0.5) {
			altered = askingForRepair(m)
		}
	case *wire.StateDigest:
		if a.attacks[falseDigests] && a.note(falseDigests) {
			altered = a.falseDigest(m)
		}
	case *wire.Chunk:
		if a.attacks[falseSnapshots] && a.note(falseSnapshots) {
			if a.rng.chance(0.2) { // it stalls
				return set{}
			}
			altered = a.falseChunk(m)
		}
	case *wire.Endorsement:
		if a.attacks[secretHandovers] && a.note(secretHandovers) {
			return to.and(pick(a.rng, set{}, a.favourites))
		}
		if a.tries(falseHandovers, 0.5) {
			altered = a.falseEndorsement(from, m)
		}
	case *wire.SignedCheckpoint:
		if a.tries(falseSnapshots, 0.5) {
			altered = a.falseCheckpoint(from, m)
		}
	}
	if altered == nil {
		return to
	}
	a.send(from, e.Chain, to, altered)
	return set{}
}

func (a *adversary) overhear(from int, e wire.Envelope) {
	if report, ok := e.Message.(*wire.Report); ok && !a.c.byzantine.has(from) {
		a.overhearReport(e.Chain, report)
	}
	if endorsement, ok := e.Message.(*wire.Endorsement); ok && !a.c.byzantine.has(from) {
		a.overhearEndorsement(from, endorsement)
	}
	if digest, ok := e.Message.(*wire.StateDigest); ok && a.c.peers[from].correct {
		a.contradict(from, digest)
	}
	status, heartbeat := e.Message.(*wire.Status)
	if heartbeat && a.c.peers[from].correct {
		a.sendCertificatesSlowly(from, status)
	}
	if periodic(e.Message) || a.budget <= 0 {
		return
	}
	if len(a.overheard) < maxOverheard {
		a.overheard = append(a.overheard, e)
	} else {
		a.overheard[a.rng.IntN(maxOverheard)] = e
	}
	for seen := a.c.ledger.chains[e.Chain].seen; a.examined[e.Chain] < len(seen); a.examined[e.Chain]++ {
		b := seen[a.examined[e.Chain]]
		if a.tries(votesForEverything, 0.7) {
			a.c.After(pick(a.rng, 0, 0, a.rng.span(0, 3*a.c.options.ViewTimeout)), func() { a.endorse(b, a.audience()) })
		}
		if !b.forged && !b.opening() && a.tries(impersonation, 0.2) {
			a.soon(func() { a.rival(b.chain, b.header, a.audience()) })
		}
	}
	switch {
	case a.tries(replays, 0.05):
		a.soon(a.replay)
	case a.tries(falseCertificates, 0.03):
		a.soon(func() { a.falseCertificate(e.Chain) })
	case a.tries(falseEvidence, 0.01):
		a.soon(func() { a.send(a.member(), 0, everybody, a.c.falseEvidence(a.rng)) })
	case a.tries(floods, 0.004):
		a.budget -= forgeryBudget / 3
		a.soon(func() { a.flood(e.Chain) })
	}
}

// admits decides whether a Byzantine replica gets a message, and answers for forged blocks.
func (a *adversary) admits(id, from int, e wire.Envelope) bool {
	switch m := e.Message.(type) {
	case *wire.Probe:
		return !a.answersProbe(id, from, m)
	case *wire.Forward:
		return !a.censors(m.Request)
	case *wire.Fetch:
		if a.rations(from, m) {
			return false
		}
		if a.attacks[withholding] && !a.favourites.has(from) {
			return !a.note(withholding)
		}
		if e.Chain >= a.c.Config.Chains {
			return true
		}
		if b := a.c.ledger.chains[e.Chain].headed[m.Digest]; b != nil && b.forged && m.Ancestors == 0 {
			a.send(id, e.Chain, setOf(from), a.proposal(b))
			return false
		}
	}
	return true
}

func (a *adversary) censors(r *wire.Request) bool {
	return a.attacks[censoredMigrations] && isMigration(r) && a.note(censoredMigrations) ||
		a.attacks[censorship] && r.Client == clientKey(0).Public() && a.note(censorship)
}

// serves decides whether a Byzantine replica gets a client's message.
func (a *adversary) serves(h *host, client *Client, m wire.ToReplica) bool {
	r, ok := m.(*wire.Request)
	if !ok {
		return !a.answersReader(h, client, m)
	}
	if a.attacks[falseAnswers] && a.note(falseAnswers) {
		client.deliver(h, a.inventAnswer(r))
	}
	return !a.censors(r)
}
