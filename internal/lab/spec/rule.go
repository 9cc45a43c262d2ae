package spec

// Rule names a rule that can be taken out of the model, to show that it is needed.
type Rule string

// The names are those of the engine's mutants, which say what is wrong without the rule.
const (
	certsOnly       Rule = "certs-only"
	noSeal          Rule = "no-seal"
	noLinks         Rule = "no-links"
	noOpening       Rule = "no-opening"
	freeOpening     Rule = "free-opening"
	noLock          Rule = "no-lock"
	blindChild      Rule = "blind-child"
	oneQC           Rule = "one-qc"
	unsyncedVote    Rule = "unsynced-vote"
	unsyncedLock    Rule = "unsynced-lock"
	unsyncedReport  Rule = "unsynced-report"
	unsyncedOpening Rule = "unsynced-opening"
	readFew         Rule = "read-few"
	readUnattested  Rule = "read-unattested"
	readHearsay     Rule = "read-hearsay"
	readNoLock      Rule = "read-no-lock"
	readNoVote      Rule = "read-no-vote"
)

// Rules lists all that can be taken out.
func Rules() []Rule {
	return []Rule{
		certsOnly, noSeal, noLinks, noOpening, freeOpening, noLock, blindChild, oneQC,
		unsyncedVote, unsyncedLock, unsyncedReport, unsyncedOpening,
		readFew, readUnattested, readHearsay, readNoLock, readNoVote,
	}
}
