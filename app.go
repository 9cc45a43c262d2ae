package duobft

import (
	"iter"

	"github.com/duobft/duobft/internal/protocol/state"
)

// App is a replicated application. A replica calls it for one command at a time, and sends its
// result to the client that submitted the command. A query calls it with a Tx that cannot write.
// Only the queries of a node's own client run at the same time as other calls: see [Node.Client].
//
// An App must be deterministic. What it writes and returns, including the text of an error, may
// depend only on the command and on tx. It must have no effect outside tx, because a command runs
// on every replica, and may be undone and run again before it is final.
//
// If the App returns an error, the command's writes are undone, and the client receives the first 1
// KiB of the error's text. If the App panics or exceeds a limit, the writes are also undone, and
// the client receives a fixed text. The limits are:
//
//   - 8 KiB for a key
//   - 2 MiB for a value
//   - a little over 2 MiB for a command or a result
//   - 16 MiB for all that one command reads and writes
type App func(tx *Tx, command []byte) ([]byte, error)

// Tx is an ordered key-value view of the application's state. It sees the command's own writes. It
// copies the slices that it takes and returns, so the application may keep or change them.
//
// A Tx is not safe for concurrent use, and does nothing once the App has returned. Its methods
// return no errors. When a limit is exceeded, they panic to end the command, which then fails even
// if the App recovers.
type Tx state.Tx

// Get returns a key's value, and whether the key is present.
func (tx *Tx) Get(key []byte) ([]byte, bool) { return (*state.Tx)(tx).Get(key) }

// Set gives a key a value. A key with an empty or nil value is present.
func (tx *Tx) Set(key, value []byte) { (*state.Tx)(tx).Set(key, value) }

// Delete removes a key, if it is present.
func (tx *Tx) Delete(key []byte) { (*state.Tx)(tx).Delete(key) }

// Scan yields the keys from start up to but not including end, in byte order, with their values. A
// nil or empty end means no end. The body of the loop may write to tx. Each step yields the next
// key in the state as it is at that moment.
func (tx *Tx) Scan(start, end []byte) iter.Seq2[[]byte, []byte] {
	return (*state.Tx)(tx).Scan(start, end)
}

// Emit publishes an event, which subscribers get once the command is final. If the command fails, its
// events are undone with its writes. A topic has at most 256 bytes, and data at most 1 MiB. Beyond
// that, in a query, or in a cluster that is still on engine 1, Emit makes the command fail.
func (tx *Tx) Emit(topic string, data []byte) { (*state.Tx)(tx).Emit(topic, data) }

// Caller returns the name under which the cluster lists the client that signed the command.
func (tx *Tx) Caller() string { return (*state.Tx)(tx).Caller() }
