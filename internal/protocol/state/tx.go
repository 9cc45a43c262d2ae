package state

import (
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"math"
	"runtime/debug"
	"sync/atomic" //nolint:depguard // An application may keep a Tx and use it from a goroutine of its own.

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// These texts are results, so they must be the same on every replica.
var (
	errPanic  = errors.New("the application panicked, and the command was undone; the replicas' logs have the details")
	errWork   = fmt.Errorf("the command read and wrote more than %d MiB, and was undone; split it into smaller ones", MaxCommandWork>>20)
	errKey    = fmt.Errorf("the application used a key of more than %d KiB, and the command was undone; use a shorter key", MaxKey>>10)
	errValue  = fmt.Errorf("the application wrote a value of more than %d MiB, and the command was undone; spread it over several keys", MaxValue>>20)
	errResult = fmt.Errorf("the result has more than %d bytes, and the command was undone; ask for less at a time", wire.MaxResult)
	// ErrReadOnly ends a query or a read that tries to change something.
	ErrReadOnly = errors.New("a query may only read, and this one tried to write or to emit an event; submit it as a command")
)

// noLimit is the work that a node allows for its own party's reads.
const noLimit = math.MaxInt

// appEnd is the first key after appSpace.
const appEnd = "b"

// Tx is the application's view of the state during one command. Slices are
// copied on the way in and out, so nothing that the application keeps or
// changes can reach the state.
type Tx struct {
	state    *layeredState
	config   *cluster.Config
	progress *Progress
	log      *slog.Logger
	// panicLogged is shared with other commands, of which only the first to panic is logged.
	panicLogged *bool

	caller    string
	workLimit int
	readOnly  bool
	// emitted is nil until the first event. It is a pointer because the released Tx is comparable.
	emitted *[]wire.Event
	// pauser is nil unless this is a node's own read.
	pauser *pauser
	// stopped is why the command was cut off. It outlasts the panic that
	// unwinds the application, which the application might recover.
	stopped error
	// ended makes a Tx that the application has kept inert. A panic would be
	// fatal on a goroutine of the application's own.
	ended, warned atomic.Bool
}

// Caller is the name, in the cluster file, of the client that sent the command.
func (tx *Tx) Caller() string { return tx.caller }

// Unlimited reports whether this is a node's own read, which has no limit on its work or its result.
func (tx *Tx) Unlimited() bool { return tx.workLimit == noLimit }

// Get returns a key's value, and whether it has one.
func (tx *Tx) Get(key []byte) ([]byte, bool) {
	if !tx.admit(key) {
		return nil, false
	}
	value := tx.state.get(appSpace + string(key))
	tx.check()
	if value == nil {
		return nil, false
	}
	return clone(value), true
}

// Set gives a key a value, which may be empty.
func (tx *Tx) Set(key, value []byte) {
	if !tx.admitWrite(key) {
		return
	}
	if len(value) > MaxValue {
		tx.stop(errValue)
	}
	tx.state.set(appSpace+string(key), clone(value))
	tx.check()
}

// Delete removes a key, if it is there.
func (tx *Tx) Delete(key []byte) {
	if tx.admitWrite(key) {
		tx.state.set(appSpace+string(key), nil)
		tx.check()
	}
}

// Scan visits the keys in [start, end) in order; an empty end means no end. It
// sees writes made while it runs to keys that it has yet to reach.
func (tx *Tx) Scan(start, end []byte) iter.Seq2[[]byte, []byte] {
	from, to := appSpace+string(start), appEnd
	if len(end) > 0 {
		to = appSpace + string(end)
	}
	return func(yield func(key, value []byte) bool) {
		if !tx.admit(nil) {
			return
		}
		for c := tx.state.scan(from, to); tx.admit(nil); {
			p, found := c.next()
			tx.check()
			if !found || !yield(clone([]byte(p.key[len(appSpace):])), clone(p.value)) {
				return
			}
		}
	}
}

// admit reports whether an operation on key may go ahead.
func (tx *Tx) admit(key []byte) bool {
	if tx.ended.Load() {
		if !tx.warned.Swap(true) {
			tx.log.Error("the application used a Tx after its command had ended, with no effect; do not keep a Tx",
				"stack", string(debug.Stack()))
		}
		return false
	}
	tx.check()
	if len(key) > MaxKey {
		tx.stop(errKey)
	}
	return true
}

func (tx *Tx) admitWrite(key []byte) bool {
	admitted := tx.admit(key)
	if admitted && tx.readOnly {
		tx.stop(ErrReadOnly)
	}
	return admitted
}

func (tx *Tx) check() {
	switch {
	case tx.stopped != nil:
		panic(tx.stopped)
	case tx.state.final.fault != nil:
		tx.stop(tx.state.final.fault)
	case tx.state.work > tx.workLimit:
		tx.stop(errWork)
	case tx.pauser != nil && tx.pauser.ends(tx.state.work):
		tx.stop(tx.pauser.err)
	}
}

func (tx *Tx) stop(cause error) {
	tx.stopped = cause
	panic(cause)
}

// run runs the application, and ends the Tx. It leaves a failed command's writes for its caller to undo.
func (tx *Tx) run(app App, command []byte) (wire.Outcome, []byte) {
	result, message, ok := tx.call(app, clone(command))
	tx.ended.Store(true)

	switch {
	case tx.stopped != nil:
		message = tx.stopped.Error()
	case !ok:
	case len(result) > wire.MaxResult && !tx.Unlimited():
		message = errResult.Error()
	case tx.state.work+len(result) > tx.workLimit:
		message = errWork.Error()
	default:
		tx.state.work += len(result)
		return wire.OK, append([]byte(nil), result...)
	}
	message = message[:min(len(message), MaxError)]
	tx.state.work += len(message)
	return wire.Failed, append([]byte(nil), message...)
}

// call runs all of the application's code, its error's Error method included.
func (tx *Tx) call(app App, command []byte) (result []byte, message string, ok bool) {
	returned := false
	defer func() {
		if returned {
			return
		}
		// What was thrown may hold an address or a path, so it stays out of the result.
		cause := recover()
		message = errPanic.Error()
		if tx.stopped == nil && !*tx.panicLogged {
			*tx.panicLogged = true
			tx.log.Error("the application panicked, and the command was undone", "caller", tx.caller,
				"panic", describe(cause), "stack", string(debug.Stack()))
		}
	}()
	result, err := app(tx, command)
	if err != nil {
		message = err.Error()
	}
	returned = true
	return result, message, err == nil
}

// describe puts what was thrown into words. It does not print a value of an
// unknown type, which could be cyclic.
func describe(cause any) (text string) {
	text = fmt.Sprintf("a value of type %T", cause)
	defer func() { _ = recover() }() // an Error method may panic in turn
	switch cause := cause.(type) {
	case string:
		text = cause
	case error:
		text = cause.Error()
	}
	return text[:min(len(text), MaxError)]
}
