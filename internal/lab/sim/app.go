package sim

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/duobft/duobft/internal/protocol/state"
)

// The simulated application is a few registers. Each command has an id of its own, which is also
// the value that it writes. It returns what was there before, the version that it ran under, and the
// digest of the history that it ends.
type operation byte

const (
	opSwap operation = iota
	opRead
	opDelete
	opFail     // writes and then fails, so the write must be undone
	opHeavy    // reads, and uses up most of the work that a command may do
	opAudit    // reads, and checks every record
	opLoud     // emits the largest events
	opPeek     // is a query that reads
	opScribble // is a query that tries to write
	opUnsigned // is only ever sent without a listed client's signature
)

const commandHead = 2 + 8

type command struct {
	op  operation
	key byte
	id  uint64
	// padding makes the command, its value and its result longer.
	padding int
}

func (c command) encode() []byte {
	body := binary.BigEndian.AppendUint64([]byte{byte(c.op), c.key}, c.id)
	return append(body, make([]byte, c.padding)...)
}

var errRefused = errors.New("refused")

// glitchKey is what only a diverging host writes. Deleting register 0 deletes it too, so that
// later writes sometimes cover a difference.
var glitchKey = []byte("glitch")

// historyKey holds the digest of the commands that have run.
var historyKey = []byte("commands")

func (h *host) app(tx *state.Tx, body []byte) ([]byte, error) {
	if len(body) < commandHead || operation(body[0]) >= opUnsigned {
		if h.correct {
			h.c.fail("authenticity", "%s ran the command %x, which no listed client signed", h.name, body)
		}
		return nil, errRefused
	}
	h.checkVersion(tx)
	records := records{h, tx}
	op, key, id, value := operation(body[0]), body[1:2], body[2:commandHead], body[2:]
	switch op {
	case opPeek:
		return records.peek(key), nil
	case opScribble:
		records.scribble(key[0])
		return nil, nil
	}
	cmd, events := command{op: op, key: key[0], id: binary.BigEndian.Uint64(id)}, 0
	if tx.CanEmit() {
		events = cmd.eventCount()
	}
	if _, ran := records.get(id); ran && h.correct {
		h.c.fail("exactly once", "%s ran command %x twice", h.name, id)
	}
	if call := h.c.execution.callOf(cmd.id); call != nil && h.correct && h.epoch.Config.ClientName(call.client.route.Client) == "" {
		h.c.fail("authenticity", "%s ran command %x in a configuration that does not list its client", h.name, id)
	}
	records.set(id, []byte{byte(tx.Version())})
	if h.divergeNext || h.quirk != 0 {
		h.divergeNext = false
		records.set(glitchKey, append([]byte{h.quirk}, id...))
	}
	result := make([]byte, len(value), len(value)+1+8)
	if old, found := records.get(key); found {
		copy(result, old[:8])
	}
	switch op {
	case opSwap:
		records.set(key, value)
	case opDelete:
		if tx.Delete(key); key[0] == 0 {
			tx.Delete(glitchKey)
		}
	case opHeavy:
		burnWork(tx, state.MaxCommandWork*2/3) // three such commands exhaust a block
	case opAudit:
		records.audit()
	case opFail:
		records.set(key, value)
		emit(tx, cmd, 0, events)
		return nil, errRefused
	}
	digest := h.c.execution.extend(records.history(), cmd, events)
	emit(tx, cmd, digest, events)
	records.set(historyKey, binary.BigEndian.AppendUint64(nil, digest))
	return binary.BigEndian.AppendUint64(append(result, byte(tx.Version())), digest), nil
}

func (r records) history() uint64 {
	if digest, found := r.get(historyKey); found {
		return binary.BigEndian.Uint64(digest)
	}
	return 0
}

// pastAllKeys starts a range that holds nothing. A scan is charged for its bounds, and reads no store if they are reversed.
var pastAllKeys = bytes.Repeat([]byte{0xff}, 16<<10)

// burnWork is charged about that much work, at little real cost.
func burnWork(tx *state.Tx, work int) {
	scan := tx.Scan(pastAllKeys, pastAllKeys[:2])
	for range work / len(pastAllKeys) {
		scan(func(_, _ []byte) bool { return false })
	}
}
