// Package duobft replicates an application among parties that do not trust one another.
//
// An application is one deterministic function, an [App]. It receives a command and a [Tx], which
// is a transactional key-value view of its state. The engine orders the commands, runs each exactly
// once, stores the state, and undoes whatever does not become final.
//
//	func greet(tx *duobft.Tx, command []byte) ([]byte, error) {
//		last, _ := tx.Get([]byte(tx.Caller()))
//		tx.Set([]byte(tx.Caller()), command)
//		return last, nil
//	}
//
// Every command commits twice. The hybrid commit comes first, and holds as long as no replica's
// trusted counter is broken. The BFT commit is final, and holds even if all the counters are
// broken. Both assume that at most f replicas are faulty, where f is set in the cluster file. A
// cluster of four replicas tolerates one.
//
// [Start] runs one replica of an application, and returns its [Node]. [WithApplication] gives the
// application a name and a version, so that it can be upgraded while it runs. A program can
// read its own node's state with [Node.Read], and [Observe] runs a node that keeps a verified copy of
// the state without voting. Three more packages complete the API:
//
//   - [github.com/duobft/duobft/client] submits commands, and waits for either commit.
//   - [github.com/duobft/duobft/duobfttest] runs a whole cluster inside a test.
//   - [github.com/duobft/duobft/kv] is a ready-made key-value application.
package duobft
