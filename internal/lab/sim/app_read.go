package sim

import (
	"encoding/binary"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// This is the part of the application that answers queries and emits events.

// peek answers like a command, and leaves the history as it is.
func (r records) peek(key []byte) []byte {
	var value uint64
	if old, found := r.get(key); found {
		value = binary.BigEndian.Uint64(old)
	}
	return peekResult(value, r.tx.Version(), r.history())
}

func peekResult(value uint64, version int, history uint64) []byte {
	return binary.BigEndian.AppendUint64(append(binary.BigEndian.AppendUint64(nil, value), byte(version)), history)
}

// scribble writes in one of three ways, each of which a later answer would show.
func (r records) scribble(way byte) {
	switch way % 3 {
	case 0:
		r.set(historyKey, make([]byte, 8))
	case 1:
		r.tx.Delete(historyKey)
	default:
		r.tx.Emit("scribble", nil)
	}
}

// eventCount is how many events a command emits, under rules that have them.
func (c command) eventCount() int {
	switch c.op {
	case opSwap, opFail:
		return int(c.id % 3)
	case opLoud:
		return loudEvents
	}
	return 0
}

const loudEvents = 8

// event names the history that its command ends, and its place among that command's events.
func (c command) event(history uint64, index int) wire.Event {
	data := append(binary.BigEndian.AppendUint64(nil, history), byte(index))
	if c.op == opLoud {
		data = append(data, make([]byte, wire.MaxEvent-len(data))...)
	}
	return wire.Event{Topic: fmt.Sprint("register ", c.key), Data: data}
}

func emit(tx *state.Tx, cmd command, history uint64, count int) {
	for i := range count {
		event := cmd.event(history, i)
		tx.Emit(event.Topic, event.Data)
	}
}
