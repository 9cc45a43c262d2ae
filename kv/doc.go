// Package kv is a replicated key-value store. Replicas run [App], and programs use the store
// through a [Client]:
//
//	store := kv.New(c) // c is a *client.Client
//	revision, err := store.Put(ctx, "colour", []byte("blue"))
//	entry, found, err := store.Get(ctx, "colour")
//
// A [Txn] makes several reads and writes atomic, and can depend on conditions. [Client.Watch]
// follows the changes to a [Range] of keys. A Client waits for the final answer unless you choose
// another level with [Client.At].
//
// The data model is etcd's. The store has a revision, which starts at 1 and rises by one with each
// command that changes something. Each key has the revisions at which it was created and last
// changed, and a version that counts its writes. Keys and values are arbitrary bytes, and keys sort
// as bytes.
//
// Reads are linearizable: a read sees every write that finished before it began. They are queries,
// so they skip the log and write nothing to disk. Until a cluster of the last release has been
// upgraded, its reads go through the log instead. A Client notices the upgrade by itself.
//
// A Client made from a node's own client reads a snapshot of that node's state, and a command's limits
// on work and on the result do not apply. At the level [client.Stale], it asks no other replica.
package kv
