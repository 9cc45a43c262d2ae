package spec

// This is a rule for reads that skip the log. The engine does not read this way
// yet: every read goes through the log, and no trace of it reaches this file.
//
// A reader collects positions from N−f replicas, and answers from committed state
// that covers them all. A position is the higher of a replica's lock and last
// vote, and its USIG signs that it has attested nothing higher.

// Position is what a correct replica tells a reader.
func (s *State) Position(i int) *Block { return s.Memory(i).tip() }

// readCanMiss reports whether some N−f positions, given now, would let a reader
// miss a committed block. Later positions are checked in later states.
func (s *State) readCanMiss(committed *Block) bool {
	need := s.quorum()
	if s.without == readFew {
		need = s.F + 1
	}
	for i := range s.N {
		if !s.forces(s.position(i), committed) {
			need--
		}
	}
	return need <= 0
}

// position is the lowest that a replica can give.
func (s *State) position(i int) *Block {
	switch {
	case !s.faulty.has(i):
		return s.Memory(i).tip()
	case s.Keys[i].Leaked || s.without == readUnattested:
		return nil
	}
	return s.counterOf(s.Keys[i]).last
}

// forces reports whether a state that covers a position must include a committed block.
// A state covers a position if it has a block that ranks as high. It also does if a correct
// replica voted for that very block, and the blocks from the state up to it are empty.
func (s *State) forces(position, committed *Block) bool {
	if committed.above(position) {
		return false
	}
	return position.extends(committed) || s.signers(vote, position).size() == 0
}
