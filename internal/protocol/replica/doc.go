// Package replica is one member of a cluster: it takes requests from clients, orders them with
// the other members, runs them, and answers. It has no goroutines, clock or network, and it
// reaches the disk only through storage.Store, so the simulator can run it unchanged.
//
// The main type is Replica. A Leaver takes its place on a replica that has been removed. A Replica
// can also be an observer, which uses only some of its parts (observer.go).
//
// # Driving a replica
//
// A host owns a Replica from one goroutine, and repeats these steps:
//
//  1. Call Tick with the time, and then hand over whatever has arrived.
//  2. Call Drain, and release the Output.
//  3. Call Execute and Drain, and release the Output. If Execute returned true, repeat
//     without waiting. Otherwise wait for input, or until NextTick.
//
// Outputs are released in order. One with Sync set is released only after the
// store has been synced, but the host may go on with step 1 meanwhile.
//
// # Parts
//
// Each part of a replica is a package below this one, and owns its state. Replica passes
// each input to the right part, and decides the order in which the parts take their steps.
// A part may use only those above it in this list:
//
//	env         what all parts share: the time, the store, the output and the fatal error
//	peers       what was last heard from each other replica, and how much it may ask for
//	evidence    proof that a USIG is broken
//	chains      the consensus chains, their log, and the order of their blocks
//	attest      the exchange with the USIG
//	clients     the attached clients, and the replies to them
//	pool        the requests that wait for a block
//	execution   the blocks that have run and are not yet final
//	checkpoint  checkpoints, pruning of the log, and state transfer
//	backup      snapshots for administrators
//	reconfig    epochs, handovers and readmission requests
//	ordering    making blocks on a primary, and timing the primary on a backup
//	reads       reads that skip the log, and subscriptions to events
//	observers   the observers that follow a member
//
// Start reading at New, which connects the parts, and then at Drain. To follow a command, read
// Submit, ordering.Proposer.Propose and Execute.
package replica
