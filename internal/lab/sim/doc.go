// Package sim is the deterministic simulator. It runs the real replica and client logic on a virtual
// clock, a faulty network and disks that lose unsynced writes, and checks the protocol's promises after
// every step.
//
// [Run] draws a cluster, a workload, faults and attacks from a seed, and returns a [Result]. [New] builds
// a [Cluster] for a scripted test to drive. Either way a run is one goroutine, and replays exactly. A
// broken promise is a [Violation].
//
// Start with run.go and plan.go. The rest has five parts:
//   - The cluster: cluster.go, host.go (one machine), client.go, network.go, device.go (a USIG) and
//     clock.go. admins.go, changes.go and orders.go change its members and keys, and program.go and
//     upgrades.go its programs and rules. app*.go is the application.
//   - Readers: readers.go draws their work, client_reads.go queries, own.go is a node's own party, and
//     observer.go runs an observer.
//   - Faults, which the nemesis injects: faults.go, network_faults.go and heal.go.
//   - Attacks, which the adversary makes through Byzantine replicas: adversary.go, forge*.go, relay.go and
//     stall.go. A Byzantine client makes those of client_byzantine.go and client_floods.go.
//   - Checks: ledger*.go on what is signed and committed, execution.go and history.go on results,
//     reads.go and positions.go on reads, events.go on events, durable.go and snapshot.go on the store,
//     succession.go on changes, divergence.go on repairs, and model*.go against the specification in
//     package spec.
package sim
