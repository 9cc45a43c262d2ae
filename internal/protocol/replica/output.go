package replica

import "github.com/duobft/duobft/internal/protocol/replica/env"

// The parts of a replica produce its output, so these types are declared and described
// in package env. They are named here so that a host needs to import only this package.
type (
	// Output is what the host must do after a Drain.
	Output = env.Output
	// Send is a message for other replicas.
	Send = env.Send
	// Answer is a message for an attached client.
	Answer = env.Answer
	// Readable ends some of the replica's own reads.
	Readable = env.Readable
	// Event is something that the replica did.
	Event = env.Event
	// EventKind is one of the constants below, or one of package consensus.
	EventKind = env.EventKind
)

// Everyone addresses a Send to all other members.
const Everyone = env.Everyone

// The kinds of event that a replica adds to those of its chains.
const (
	HybridCommit      = env.HybridCommit
	FinalCommit       = env.FinalCommit
	Rollback          = env.Rollback
	HybridUndone      = env.HybridUndone
	Accused           = env.Accused
	Refused           = env.Refused
	Forwarded         = env.Forwarded
	Deferred          = env.Deferred
	BadRequest        = env.BadRequest
	CheckpointTaken   = env.CheckpointTaken
	CheckpointStable  = env.CheckpointStable
	LogPruned         = env.LogPruned
	Diverged          = env.Diverged
	TransferStarted   = env.TransferStarted
	TransferResumed   = env.TransferResumed
	TransferStalled   = env.TransferStalled
	TransferRejected  = env.TransferRejected
	SnapshotInstalled = env.SnapshotInstalled
	ConfigEnded       = env.ConfigEnded
)
