package spec

import "slices"

// This is the rule for reads that skip the log, which package read has in the engine.
//
// A reader answers from committed state that covers the positions of all N replicas, or those of N−f
// whose USIGs have signed that they have attested nothing higher. A state covers a position if it has a
// block that ranks as high. It also does if a correct replica stands at that very block, and says that the
// blocks that lead there from the state are empty. That replica is the state's holder, or one of f+1.
//
// The model has no payloads. So it takes the block that a read would miss to be the only one with commands.

// Position is what a correct replica tells a reader: the higher of its lock and its last vote.
func (s *State) Position(i int) *Block {
	switch r := s.Memory(i); s.without {
	case readNoLock:
		return higher(s.genesis, r.Vote)
	case readNoVote:
		return r.Lock
	default:
		return r.tip()
	}
}

// readCanMiss reports whether positions that are given now would let a reader miss a committed
// block. Later positions are checked in later states.
func (s *State) readCanMiss(committed *Block, blocks []*Block) bool {
	// These count the positions that a state without the block could cover.
	unsigned, signed := 0, 0
	for i := range s.N {
		switch {
		case !s.faulty.has(i) && !s.coveredWithout(committed, s.Position(i)):
		case !s.faulty.has(i) || s.Keys[i].Leaked || s.canHide(i, committed, blocks):
			unsigned, signed = unsigned+1, signed+1
		default:
			unsigned++
		}
	}
	switch s.without {
	case readFew:
		return signed >= s.F+1
	case readUnattested:
		return unsigned >= s.quorum()
	}
	return unsigned == s.N || signed >= s.quorum()
}

// coveredWithout reports whether a state that lacks a committed block could cover a position.
func (s *State) coveredWithout(committed, position *Block) bool {
	if committed.above(position) || s.without == readHearsay && s.faulty.size() > 0 {
		return true
	}
	// A correct replica that has voted for the block may have stood at it when it answered.
	witnessed := s.signers(vote, position).size() > 0
	for i := range s.N {
		witnessed = witnessed || !s.faulty.has(i) && s.Position(i) == position
	}
	return witnessed && !position.extends(committed)
}

// canHide reports whether a faulty replica has such a position that its sound USIG would sign. It may name
// any block that ranks no lower than the last that it attested.
func (s *State) canHide(i int, committed *Block, blocks []*Block) bool {
	last := s.counterOf(s.Keys[i]).last
	return committed.above(last) || slices.ContainsFunc(blocks, func(b *Block) bool { return !last.above(b) && s.coveredWithout(committed, b) })
}
