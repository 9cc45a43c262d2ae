package exchange

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

// In version 2 of the exchange, the replica's first reply is followed by a record of its program's
// newest rules. The record has a size, a programHeader and the application's name. A reader skips
// the rest of it, so that a later build can add fields.

type programHeader struct {
	Engine  uint16
	Version uint32
	Name    uint8
}

func writeProgram(w io.Writer, program cluster.Rules) error {
	h := programHeader{Engine: uint16(program.Engine), Version: uint32(program.Version), Name: uint8(len(program.App))}
	record, err := binary.Append(binary.BigEndian.AppendUint16(nil, uint16(binary.Size(h)+len(program.App))), binary.BigEndian, h)
	if err == nil {
		_, err = w.Write(append(record, program.App...))
	}
	return err
}

func readProgram(r io.Reader) (cluster.Rules, error) {
	var size uint16
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return cluster.Rules{}, err
	}
	record := make([]byte, size)
	if _, err := io.ReadFull(r, record); err != nil {
		return cluster.Rules{}, err
	}
	var h programHeader
	n, err := binary.Decode(record, binary.BigEndian, &h)
	if err != nil || int(h.Name) > len(record)-n {
		return cluster.Rules{}, errBadExchange
	}
	program := cluster.Rules{Engine: int(h.Engine), App: string(record[n:][:h.Name]), Version: int(h.Version)}
	if err := program.Validate(); err != nil {
		return cluster.Rules{}, fmt.Errorf("the other side describes its program wrongly: %w", err)
	}
	return program, nil
}
