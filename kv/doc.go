// Package kv is a replicated key-value store: [App] for the replicas, and
// [Client] for those who use it.
//
// The data model is etcd's. The store has a revision, which starts at 1 and
// rises by one with each command that changes something. Each key has the
// revisions at which it was created and last changed, and a version that counts
// its writes. Keys and values are arbitrary bytes, and keys sort as bytes.
//
// Reads are ordered in the log like writes, so they are linearizable.
package kv
