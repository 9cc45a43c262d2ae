package state

import (
	"encoding/binary"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// The first byte of a query says who answers it.
const (
	appQuery byte = iota + 1
	nextEventQuery
)

// AppQuery is the query that runs a command of the application without letting it write.
func AppQuery(command []byte) []byte {
	return append(append(make([]byte, 0, 1+len(command)), appQuery), command...)
}

// NextEventQuery is the query for the position that the next event will get. Its result is 8 bytes, big-endian.
func NextEventQuery() []byte { return []byte{nextEventQuery} }

// query runs a query, and ends the Tx.
func (tx *Tx) query(app App, body []byte) (wire.Outcome, []byte) {
	tx.readOnly = true
	tx.state.work += operationWork
	switch {
	case len(body) > 0 && body[0] == appQuery:
		return tx.run(app, body[1:])
	case len(body) == 1 && body[0] == nextEventQuery:
		return wire.OK, binary.BigEndian.AppendUint64(nil, tx.state.eventExtent(len(tx.state.layers)).added+1)
	}
	return wire.Failed, []byte("the query is of a kind that the rules in force do not have")
}
