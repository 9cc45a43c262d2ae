// Package state runs blocks against the application, and keeps the replicated state. Final state is in the
// store. Above it is one layer in memory for each block that has run but may still be undone.
//
// [State] is the main type: [State.Run] adds a layer, [State.Finalize] writes the lowest one to the store,
// and [State.Rollback] undoes layers. The application sees the state through a [Tx]. A [Snapshot] gives
// final state in chunks, a [SnapshotChecker] checks such chunks, and a [Staging] installs them.
//
// Everything that decides a command's result, including the accounting of work, depends on the content of
// the state alone. It never depends on how much of the state is final, or on what is cached.
//
// Start with state.go and run.go. Then session.go shows how a command runs only once, layers.go how writes
// are undone, and digest.go how the state's digest is kept up to date. migration.go converts the
// application's records when a new version takes effect. events.go keeps what commands emit, and view.go
// and query.go serve reads that change nothing.
package state
