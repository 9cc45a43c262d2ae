package wire

import "github.com/duobft/duobft/internal/protocol/cluster"

// The versions of the wire format that this build speaks. A link uses the newest that both ends have.
const (
	OldestVersion = 1
	// Version 2 adds StateDigest, Info.Details, and the messages of read.go.
	Version = 2
)

// Since is the first version that has a message. It must not be sent on a link with an older one.
func Since(m Message) int {
	switch m.(type) {
	case *StateDigest, *Probe, *Position:
		return 2
	}
	return OldestVersion
}

// ReplicaVersion is the oldest version that a replica of a configuration may speak. A build with
// only version 1 does not know that there are rules. It would run blocks under the first ones, so
// it gets no link once others are in force.
func ReplicaVersion(config *cluster.Config) int {
	if config.InForce() != cluster.FirstRules {
		return 2
	}
	return OldestVersion
}
