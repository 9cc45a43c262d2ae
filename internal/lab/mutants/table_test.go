package mutants

import "slices"

// mutant is the engine with one rule taken out.
type mutant struct {
	name    string
	patches []patch
	// by lists the checks that may catch it, besides those of safety.
	by []string
	// test names a package under internal and its scripted test that must fail, for a rule whose
	// absence costs too little time for the seeds' limit on progress to see, or needs a case that they lack.
	test string
}

// patch replaces text that occurs once in a file under internal/protocol. In the new
// text, MUTANT is true only while this mutant is the one being run. So one
// build serves all, and with none chosen it behaves as the product does.
type patch struct{ file, old, new string }

// off leaves out a statement.
func off(file, statement string) []patch {
	return []patch{{file, statement, "if !MUTANT {\n" + statement + "\n}"}}
}

// never makes a condition false, and always makes it true.
func never(file, condition string) []patch {
	return []patch{{file, condition, "(!MUTANT && " + condition + ")"}}
}

func always(file, condition string) []patch {
	return []patch{{file, condition, "(MUTANT || " + condition + ")"}}
}

// before puts code in front of some text.
func before(file, text, code string) []patch { return []patch{{file, text, code + "\n" + text}} }

// fewer takes one from a count, which ends some text.
func fewer(file, text string) []patch {
	return []patch{{file, text, text + "-map[bool]int{true: 1}[MUTANT]"}}
}

// unsynced lets a batch go to the USIG without a sync, if a condition holds.
func unsynced(condition string) []patch {
	const sync = "a.env.Sync()"
	return []patch{{askUSIG, sync, "if !(MUTANT && " + condition + ") {\n" + sync + "\n}"}}
}

const (
	attest     = "consensus/attest.go"
	backlog    = "consensus/backlog.go"
	commit     = "consensus/commit.go"
	opening    = "consensus/opening.go"
	report     = "consensus/report.go"
	viewChange = "consensus/viewchange.go"
	vote       = "consensus/vote.go"
	askUSIG    = "replica/attest/attest.go"
	counter    = "usig/counter.go"
	recovery   = "consensus/recovery.go"
	handover   = "replica/reconfig/handover.go"
	proof      = "membership/handover.go"
	proposal   = "membership/proposal.go"
	change     = "state/change.go"
	fetch      = "consensus/fetch.go"
	checkpoint = "replica/checkpoint/checkpoint.go"
	transfer   = "replica/checkpoint/transfer.go"
	comparison = "replica/checkpoint/comparison.go"
	divergence = "replica/checkpoint/divergence.go"
	rules      = "cluster/rules.go"
	migration  = "state/migration.go"
	request    = "replica/ordering/migration.go"
	round      = "read/round.go"
	prober     = "read/prober.go"
	place      = "consensus/place.go"
	passive    = "consensus/passive.go"
	reader     = "replica/reads/reader.go"
	queries    = "replica/reads/queries.go"
	batch      = "caller/batch.go"
	subscribe  = "caller/subscribe.go"
	executor   = "replica/execution/execution.go"
)

// safety is the checks that mean a broken promise, or a correct replica going back on its word.
var safety = []string{"model", "durability",
	"agreement", "hybrid promise", "false alarm", "contradiction", "unfounded lock", "unfounded commit",
	"equal state", "equal results", "exactly once", "linearizability", "authenticity",
	"one successor", "ended", "genesis", "sanction", "receipt", "rules", "converted once", "outvoted",
	"stale read", "uncommitted read", "position", "read-only", "events",
}

// stranded is how a replica fails that comes back without something that it needs.
var stranded = []string{"fatal error", "USIG refusal"}

var stalled = []string{"progress", "repair"}

var mutants = []mutant{
	// The departures from the paper.
	{name: "certs-only", patches: never(report, "len(blocks) > 0")},
	{name: "no-seal", patches: before(report, "if !c.verifier.Verify(claims...) || !c.isQC(&m.Lock)", "if MUTANT { claims = claims[:1] }")},
	{name: "no-links", patches: before(report, "if parent != vote ||", "if MUTANT { claims = claims[max(len(claims)-1, 0):] }")},
	{name: "no-opening", patches: []patch{
		{report, "b.follows(parent)", "(b.follows(parent) || MUTANT && b.header.Parent == parent.Digest && b.Height == parent.Height+1)"},
	}},
	{name: "free-opening", patches: before("wire/block.go", "return usig.Statement{Lane: usig.OpeningLane(d.Chain)", "if MUTANT { position.Height = r.Height }")},
	{name: "no-lock", patches: before(report, "if blocks := r.above(lock);", "if MUTANT && outranks(r.tip(), base) { base, above = r.tip(), r.trail }")},
	{name: "blind-child", patches: before(vote, "return b.justify != nil\n", "if MUTANT && b.justify == nil { lock := c.state.Lock; b.justify = &lock }")},
	{name: "one-qc", patches: []patch{{commit, "qc.Kind == wire.KindHybrid", "qc.Kind == wire.KindHybrid || MUTANT && qc.Kind == wire.KindVote"}}},

	// What must outlive a crash.
	{name: "unsynced-block", patches: unsynced("a.local == nil && !asks[0].Seal"), by: stranded},
	{name: "unsynced-view", patches: unsynced("a.local == nil && asks[0].Seal"), by: stranded},
	{name: "unsynced-usig", patches: unsynced("a.local != nil")},
	{name: "unsynced-lock", patches: off(commit, "c.host.Sync()")},
	{name: "unsynced-report", patches: off(report, "c.host.Sync()")},
	// If its correct signers forget an opening, nobody can fetch it, and nothing above it can run.
	{name: "unsynced-opening", patches: off(opening, "c.host.Sync()")},
	{name: "unsaved-usig", patches: off(askUSIG, "a.env.Batch.Set(stateKey, state)")},
	{name: "unsaved-answers", patches: off(attest, "c.host.SaveBlock(b.Ref, b.proposal())"), by: slices.Concat(stranded, stalled)},
	{name: "no-repeat", patches: off(counter, "repeatable[s.request()] = s"), by: stranded},
	{name: "no-report-after-restart", by: []string{"progress"}, patches: []patch{
		{viewChange, "seal *usig.Statement", "seal *usig.Statement\nenteredSinceStart bool"},
		{viewChange, "c.pacer = pacer{}", "c.pacer = pacer{}\nc.change.enteredSinceStart = true"},
		{attest, "c.change.seal == nil", "c.change.seal == nil && (!MUTANT || c.change.enteredSinceStart)"},
	}},
	{name: "pruned-trail", patches: before(backlog, "return min(height, c.state.Root.Height)", "if MUTANT { return height }")},

	// Other checks of what peers send.
	{name: "seal-keeps-floor", patches: off(counter, "l.floor = floor")},
	{name: "stale-seal", patches: never(report, "seal.Floor != c.floor(m.View)")},
	{name: "other-lane-seal", patches: never(report, "seal.Lane != usig.VoteLane(c.domain.Chain)")},
	{name: "hidden-trail", patches: []patch{{report, "r.trail == nil", "r.trail == nil && !(MUTANT && len(m.Trail) == 0)"}}},
	{name: "unattested-opening", patches: before(opening, "if len(m.Reports) !=", "if MUTANT { claims = claims[:1] }")},
	{name: "few-reports", patches: []patch{
		{opening, "len(m.Reports) != c.config.Quorum()", "(len(m.Reports) != c.config.Quorum() && !MUTANT || len(m.Reports) == 0)"},
	}},
	{name: "any-base", patches: []patch{
		{opening, "o.opening.Ref == ref {", "o.opening.Ref == ref || MUTANT {\nif MUTANT { o.opening = &block{Ref: ref, header: m.Opening} }"},
	}},
	{name: "late-lock", patches: never(commit, "ref.View != c.state.View")},
	{name: "any-parent", patches: always(vote, "b.follows(tip)")},
	{name: "kind-unsigned", patches: before("wire/block.go", `return d.ordered(appendRef(d.text("block")`, "if MUTANT { kind = 0 }")},
	{name: "stale-report", patches: []patch{{opening, "r.View != ref.View", "(r.View > ref.View || r.View < ref.View && !MUTANT)"}}},
	{name: "any-child", patches: always(commit, "c.domain.Ref(p.Child) == cert.Ref")},
	{name: "unsigned-payload", patches: always(vote, "p.Payload.Authentic(c.config.ID, c.verifier)")},

	// Changes of members and keys.
	{name: "blocks-after-change", patches: never("replica/execution/execution.go", "s.Ended(len(x.layers))")},
	{name: "commands-after-change", patches: []patch{
		{"state/run.go", "case s.ended:", "case s.ended && !MUTANT:"}, {"state/run.go", "|| s.ended ||", "|| s.ended && !MUTANT ||"},
	}},
	{name: "early-endorsement", patches: []patch{
		{handover, "!e.State.Ended(0)", "!(e.State.Ended(0) || MUTANT && e.State.Ended(1<<20))"}, // all layers
		{change, "s.getAt(nextKey, 0)", "s.getAt(nextKey, map[bool]int{true: len(s.layers)}[MUTANT])"},
	}},
	{name: "unsynced-endorsement", patches: off(handover, "e.Sync()")},
	{name: "unchecked-endorsement", patches: always(handover, "h.env.Verifier.Verify(claim)"), by: stranded},
	{name: "few-shares", patches: never(proof, "len(shares) != roll.Faults+1")},
	{name: "repeated-share", patches: never(proof, "share.Replica <= previous")},
	{name: "few-approvals", patches: never(proposal, "signed < config.Threshold")},
	{name: "stale-proposal", patches: never(proposal, "p.Config != config.Charter()")},
	{name: "any-genesis", patches: []patch{{change, "final.Root != genesis.Root || final.Bytes != genesis.Bytes", "!MUTANT && (final.Root != genesis.Root || final.Bytes != genesis.Bytes)"}}},
	{name: "early-release", patches: always("replica/leaver.go", "started >= l.opts.Config.Quorum()"), by: []string{"progress"}},
	{name: "unchecked-voucher", patches: never("caller/receipt.go", "!c.Verifier.Verify(crypt.Claim{Key: c.Config.Replicas[from].Identity, Message: text, Signature: result.Voucher.Signature})")},

	{name: "unsynced-status", patches: off("replica/status.go", "r.env.Sync()")},
	{name: "unsynced-checkpoint", patches: off(checkpoint, "e.Sync() // peers prune their logs because of this signature")},
	{name: "early-handover", patches: never(handover, "h.mustStay(len(shares))"), test: "lab/sim TestAFaultyPrimaryLeavesOneCopyOfTheState"},

	// What keeps one faulty replica from holding up the rest.
	{name: "endless-fetch", patches: []patch{
		{fetch, "p.askedAt+maxQueueWaits*wait", "map[bool]time.Duration{true: forever, false: p.askedAt + maxQueueWaits*wait}[MUTANT]"},
	}, by: stalled},
	{name: "whole-trail", patches: before(report, "for len(trail) > 0 && !trail[0].Above(r.Lock.Ref)", "if MUTANT { return trail }"), by: stalled},
	{name: "endless-turn", patches: before(transfer, "t.askForChunk(2 * (e.Now() - t.askedAt))", "if MUTANT { t.turnEnds = e.Now() + t.turn }"), by: stalled},

	// Lost USIGs.
	{name: "late-order", patches: always(recovery, "saved.View < to.Latest().View")},
	{name: "unattested-hybrid", patches: always(vote, "v.Attestation != (crypt.Signature{})")},
	{name: "unordered-report", patches: []patch{
		{report, "claims = append(claims, seal.Claim(c.config.ID, c.config.USIGAt(m.Replica, m.View)))",
			"if !MUTANT || seal.Signature != (crypt.Signature{}) {\nclaims = append(claims, seal.Claim(c.config.ID, c.config.USIGAt(m.Replica, m.View)))\n}"},
	}},
	{name: "forgetful-report", patches: never(recovery, "vote != (wire.Ref{})")},
	{name: "no-rate-limit", patches: never("membership/readmission.go", "uint64(r.Time) < member.Admitted+config.Attestation.Interval")},
	{name: "false-time", patches: always("replica/reconfig/readmission.go", "max(at-r.date, r.date-at) <= skew")},

	// Rules and migrations.
	{name: "any-program", patches: []patch{{"replica/replica.go", "CanRun(o.Config.InForce()); err != nil", "CanRun(o.Config.InForce()); err != nil && !MUTANT"}}},
	{name: "any-application", patches: never(rules, `r.App != "" && rules.App != "" && r.App != rules.App`)},
	{name: "old-program", patches: never(rules, "r.Version < rules.Version")},
	{name: "old-link", patches: never("wire/version.go", "config.InForce() != cluster.FirstRules")},
	{name: "falling-version", patches: never(rules, "then.Version < now.Version")},
	{name: "falling-engine", patches: never(rules, "then.Engine < now.Engine")},
	{name: "repeated-record", patches: off(migration, `p.next += "\x00"`)},
	{name: "skipped-record", patches: before(migration, "if outcome != wire.OK {",
		"if MUTANT && outcome == wire.OK && !s.mayMigrate() { if skipped, found := c.next(); found { p.next = skipped.key[len(appSpace):] } }")},
	{name: "unmigrated-write", patches: never(migration, "string(key) < p.next")},
	{name: "endless-failure", patches: always(migration, "p.failedIn < inForce"), test: "lab/sim TestAFailedMigrationRestsUntilALaterVersionMendsIt"},
	{name: "unasked-migration", patches: off("replica/drain.go", "r.proposer.AskForMigration()"), by: []string{"migration"}},
	{name: "untimed-migration", patches: before(request, "return f.env.State.Migrating()", "if MUTANT && !primary { return false }"), by: []string{"migration"}},
	{name: "needless-migration", patches: before(request, "if f.diverged() {", "if MUTANT { return true }"), by: []string{"silence when idle"}},

	// The comparison of states.
	{name: "few-replies", patches: fewer(comparison, "== c.env.Config.Witnesses()")},
	{name: "other-slot", test: "lab/sim TestLateRepliesAboutACoveredDifferenceOutvoteNobody", patches: slices.Concat(
		never(comparison, "m.Reply && m.Slot != c.asked.Slot"), always(comparison, "peer.reply.Slot == c.asked.Slot"))},
	{name: "unweighed-digest", patches: before(comparison, "return crypt.Hash(checkpoint.Text(c.env.Config.ID, c.env.Config.Number))", "if MUTANT { checkpoint.Weight = 0 }"),
		test: "lab/sim TestADifferenceThatIsLeftOnlyInTheWeightIsRepaired"},
	{name: "no-digests", patches: never(comparison, "c.asked.Slot > 0"), by: []string{"repair"}},
	{name: "outvoted-answers", patches: never("replica/input.go", "r.checkpoints.Diverged()")},
	{name: "outvoted-postponed", patches: off("replica/replica.go", "r.clients.DropPostponed()")},
	{name: "outvoted-signs", patches: []patch{{checkpoint, "!t.Diverged() && slot > 0", "(MUTANT && !t.discarded || !t.Diverged()) && slot > 0"}},
		test: "lab/sim TestTwoAgainstTwoStopUntilTheWrongPairIsStopped"},
	{name: "hasty-discard", patches: before(divergence, "still := t.digests.contradicted()", "if MUTANT { t.discard(); return }"),
		test: "lab/sim TestTwoAgainstTwoStopUntilTheWrongPairIsStopped"},
	{name: "hasty-return", patches: before(comparison, "return slices.ContainsFunc(c.peers, c.contradicts)", "if MUTANT { _, found := c.outvoted(); return found }"),
		test: "lab/sim TestTwoAgainstTwoStopUntilTheWrongPairIsStopped"},
	{name: "no-repair-checkpoint", patches: before(divergence, "for peer := range t.digests.peers {", "if MUTANT { return false }"), by: []string{"repair"}},

	// The read rule.
	{name: "read-few", patches: fewer(round, "needed := r.config.Quorum()")},
	{name: "read-unattested", patches: before(round, "if len(covered) == r.config.N() {", "if MUTANT && len(covered) >= r.config.Quorum() { return true }")},
	{name: "unchecked-status", patches: before(round, "return r.verifier.Verify(crypt.Claim{", "if MUTANT { return true }")},
	{name: "unbound-status", patches: before("usig/status.go", `t := crypt.NewText("status", cluster)`, "if MUTANT { s.Nonce = crypt.Digest{} }")},
	{name: "guessable-nonce", patches: before(prober, "probe.Nonce = crypt.Hash(", "if MUTANT { p.Secret = crypt.Digest{} }")},
	{name: "repeated-nonce", patches: off(prober, "p.rounds++")},
	{name: "below-attested", patches: before(round, "if p.Attested[chain].Compare(", "if MUTANT { continue }")},
	{name: "status-after-order", patches: never(round, "len(r.config.Recoveries) > 0"), test: "protocol/read TestWhatAStateCovers"},
	{name: "read-no-lock", patches: before(place, "// An idle chain ends", "if MUTANT { place = wire.Place{Tip: c.state.LastVote, Busy: c.state.LastVote} }")},
	{name: "read-no-vote", patches: before(place, "for range 2 * c.reach() {", "if MUTANT { return wire.Place{Tip: c.state.Lock.Ref, Busy: c.state.Lock.Ref} }")},
	{name: "all-empty", patches: never(place, "b.header.Size > 0")},
	{name: "read-hearsay", patches: fewer(round, "witnesses >= r.config.Witnesses()")},
	{name: "never-empty", patches: before(round, "witnesses := 0", "if MUTANT { return false }"), by: []string{"silence when idle"}},
	{name: "one-chain-read", patches: before(round, "if place.Tip.Above(tips[chain]) &&", "if MUTANT && chain > 0 { break }")},
	{name: "late-joiner", patches: before(reader, "return r.issued\n", "if MUTANT && len(r.rounds) > 0 { r.rounds[len(r.rounds)-1].through = r.issued }")},
	{name: "read-after-end", patches: never(reader, "s.Ended(depth)")},
	{name: "query-after-end", patches: never(queries, "view.Ended()")},
	{name: "uncommitted-view", patches: before(executor, "return x.HybridLayers()", "if MUTANT { return len(x.layers) }")},
	{name: "hybrid-for-final", patches: never(executor, "level == wire.Final")},
	{name: "endless-read", patches: before(reader, "r.env.EndReads(reads)", "if MUTANT && reads.View == nil { return }"), by: []string{"progress"}},

	// Queries, and a node's own client.
	{name: "few-results", patches: fewer(batch, "len(*members) == c.Config.Witnesses()")},
	{name: "uncovered-result", patches: never(batch, "!a.CoveredBy(reply.tips, a.Places(member))")},
	{name: "repeated-result", patches: never(batch, "slices.Contains(*members, member)")},
	{name: "writing-query", patches: off("state/query.go", "tx.readOnly = true")},
	{name: "unbounded-queries", patches: before("replica/reads/server.go", "if a.held+bytes > keyBytes", "if MUTANT { a.held, s.held = a.held+bytes, s.held+bytes; return true }"),
		by: []string{"bounded queues"}},
	{name: "leaked-view", patches: off(queries, "defer view.Release()"), by: []string{"snapshots"}},
	{name: "uncommitted-own", patches: before(executor, "reply := wire.Reply{Level: wire.Hybrid}",
		"for i := 0; MUTANT && i < len(l.Ran); i++ { x.clients.ReplyOwn(&l.Ran[i], wire.Hybrid) }")},

	// Events.
	{name: "few-events", patches: fewer(subscribe, "count == c.Config.Witnesses()")},
	{name: "any-topic", patches: always(subscribe, "other[0].Topic == event.Topic")},
	{name: "any-data", patches: always(subscribe, "bytes.Equal(other[0].Data, event.Data)")},
	{name: "repeated-events", patches: before(subscribe, "unpolled := s.unpolled()", "if MUTANT { s.source(from).events = m.Events }")},
	{name: "hearsay-drop", patches: before(subscribe, "return max(s.source(ownNode).oldest,", "if MUTANT { return slices.Max(claims) }")},
	{name: "failed-events", patches: before("state/run.go", "s.revert(mark)", "if MUTANT && tx.emitted != nil { s.emitted = append(s.emitted, *tx.emitted...) }")},
	{name: "no-renewal", patches: before(subscribe, "for from := ownNode; from < len(c.peers); from++ {", "if MUTANT { break }"), by: []string{"progress"}},

	// Observers.
	{name: "unproven-block", patches: always(passive, "c.provesFinal(m)")},
	{name: "any-payload", patches: never(passive, "!p.Payload.Matches(&b.header)"), by: stranded},
	{name: "any-observer", patches: always("replica/observers/observers.go", "client.Observer")},
	{name: "early-observer", patches: never("replica/env/output.go", "!e.Config.HasQueries()")},
	{name: "lost-proof", patches: off("replica/drain.go", "r.observers.Heartbeat()"), by: []string{"progress"}},
}
