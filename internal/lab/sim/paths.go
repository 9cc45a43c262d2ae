package sim

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/replica"
)

var events = []replica.EventKind{
	consensus.Proposed, consensus.Accepted, consensus.Voted, consensus.Locked, consensus.ProvedByLocks, consensus.ProvedByChild,
	consensus.Equivocation, consensus.ViewRequested, consensus.ViewEntered, consensus.ViewJoined, consensus.ViewStarted,
	consensus.ViewFailed, consensus.ReportedTrail, consensus.ReportedDead, consensus.ReportRefused, consensus.ReportPassed,
	consensus.ReportsRelayed, consensus.NewViewRefused, consensus.OpenedOnLock, consensus.OpenedOnTrail,
	consensus.VoteResumed, consensus.BlockFetched, consensus.HeadersFetched, consensus.SignatureForged,
	replica.HybridCommit, replica.FinalCommit, replica.Rollback, replica.HybridUndone, replica.Accused,
	replica.Refused, replica.Forwarded, replica.Deferred, replica.BadRequest,
	replica.CheckpointTaken, replica.CheckpointStable, replica.LogPruned, replica.Diverged, replica.TransferStarted,
	replica.TransferResumed, replica.TransferStalled, replica.TransferRejected, replica.SnapshotInstalled, replica.ConfigEnded,
}

// Paths lists all that Result.Counts can count, so that what no run reached can be told too.
func Paths() []string {
	paths := []string{
		"client: early answer", "client: early answer undone", "client: session expired", "client: told busy",
		"host: USIG answer lost in a crash", "host: USIG answer lost in an outage",
		"host: crash lost outputs", "host: crash lost writes", "host: stopped by a full disk",
		"report: trail rooted below the lock", "report: with a trail",
		"run: fell silent", "run: state repaired",
		"client: receipt", "client: receipt from a later configuration", "client: revoked",
		"client: early answer after a convicted USIG was replaced",
		"host: crash lost an update", "host: leaver released", "host: vote without a USIG", "report: without a seal",
		"exchange: history copied by hand",
		"configuration: f changed", "configuration: indexes shifted", "configuration: enclave readmitted", "configuration: order folded in",
		"order: followed", "order: refused as too low", "order: a second one", "order: drops an earlier one",
		"enclave: restarted too soon", "enclave: false time",
		"motion: lost to a rival",
		"run: state repaired with no checkpoint due", "change: upgrade within another",
		"program: too old", "program: wrong application", "program: left without links",
		"program: went back", "program: went on once upgraded", "program: never upgraded",
		"migration: a command read an old record", "migration: failed",
		"read: by a client", "read: by a member", "read: by an observer", "read: sent to the log by its node", "read: after a barrier",
		"read: refused for writing", "read: refused under the first rules", "run: read without writing",
		"client: answered by its own node", "event: to a client", "event: to a node's own client",
		"host: status from an outside USIG", "host: no status from an outside USIG",
		"observer: ran a block", "observer: installed a snapshot", "observer: followed an update", "observer: crashed",
	}
	for kind := range changeCount {
		paths = append(paths, "change: "+kind.String())
	}
	for _, flaw := range flaws {
		paths = append(paths, "motion: "+flaw)
	}
	for _, event := range events {
		paths = append(paths, string(event))
	}
	for f := range faultCount {
		paths = append(paths, "fault: "+f.String())
	}
	for _, name := range slices.Concat(clientAttacks, readerAttacks) {
		paths = append(paths, "rogue client: "+name)
	}
	return append(paths, attackNames[:]...)
}
