package state

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// format versions everything that this package stores.
const format = 1

// The accumulator has a record of its own so that an empty block need not write it.
var (
	positionKey    = []byte{storage.StateMetaPrefix, 'p'}
	accumulatorKey = []byte{storage.StateMetaPrefix, 'a'}
)

var errDamaged = errors.New("the stored state is damaged; check the disk, and replace this replica")

// position says how far final state has come.
type position struct {
	// generation is the part of the store that holds the live state, so that
	// another can be staged beside it.
	generation                  byte
	config, slot, weight, bytes uint64
	tips                        []wire.Ref
}

const (
	positionSize = 2 + 4*8
	tipSize      = 2*8 + len(crypt.Digest{})
)

func (p *position) encode() []byte {
	t := append(make(crypt.Text, 0, positionSize+len(p.tips)*tipSize), format, p.generation)
	t = t.Uint(p.slot).Uint(p.weight).Uint(p.bytes).Uint(p.config)
	for _, tip := range p.tips {
		t = t.Uint(tip.View).Uint(tip.Height).Digest(tip.Digest)
	}
	return t
}

// decode expects p.tips to have the configured length.
func (p *position) decode(data []byte) error {
	if len(data) > 0 && data[0] != format {
		return fmt.Errorf("the state has format %d, and this program reads %d; run the release that wrote it", data[0], format)
	}
	if len(data) < positionSize || (len(data)-positionSize)%tipSize != 0 {
		return errDamaged
	}
	if chains := (len(data) - positionSize) / tipSize; chains != len(p.tips) {
		return fmt.Errorf("the state has %d chains, and the cluster file %d; restore the original setting", chains, len(p.tips))
	}
	number := binary.BigEndian.Uint64
	p.generation, p.slot, p.weight, p.bytes = data[1], number(data[2:]), number(data[10:]), number(data[18:])
	p.config = number(data[26:])
	for i := range p.tips {
		tip := data[positionSize+i*tipSize:]
		p.tips[i] = wire.Ref{View: number(tip), Height: number(tip[8:]), Digest: crypt.Digest(tip[16:])}
	}
	return nil
}

func (s *State) loadMeta() error {
	s.position.config, s.position.tips = s.config.Number, wire.GenesisCheckpoint(s.config).Tips
	data, found, err := s.store.Get(positionKey)
	if err == nil && found {
		err = s.position.decode(data)
	}
	if err != nil {
		return err
	}
	if s.position.config > s.config.Number {
		return fmt.Errorf("the state is of configuration %d, and the history beside it ends at %d; copy the history from another member",
			s.position.config, s.config.Number)
	}
	s.final.generation = s.position.generation

	data, summed, err := s.store.Get(accumulatorKey)
	switch {
	case err != nil:
		return err
	case !summed && s.position.bytes == 0:
		return nil
	case !found || len(data) != accumulatorSize:
		return errDamaged
	}
	s.sum.decode(data)
	return nil
}
