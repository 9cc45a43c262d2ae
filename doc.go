// Package duobft replicates an application among parties that do not trust one
// another.
//
// An application is one deterministic function, an [App], of a command and a
// transactional key-value view, a [Tx]. The engine orders commands, runs each
// exactly once, stores the state, and undoes what did not become final.
//
//	func greet(tx *duobft.Tx, command []byte) ([]byte, error) {
//		last, _ := tx.Get([]byte(tx.Caller()))
//		tx.Set([]byte(tx.Caller()), command)
//		return last, nil
//	}
//
// Every command commits twice. The hybrid commit comes first, and holds as long
// as the replicas' trusted counters are sound. The BFT commit is final, and holds
// even if they are not. Both need at most f of the replicas to be faulty.
//
// [Start] runs a replica. Package client submits commands and waits for either
// level, package duobfttest runs a cluster inside a test, and package kv is a
// ready-made key-value application.
package duobft
