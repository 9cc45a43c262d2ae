package spec

import (
	"fmt"
	"strings"
)

// check holds a state to the promises. It counts a block as committed as soon as anyone could
// gather the signatures, and hybrid commits count unless a USIG key has leaked.
// It also returns the latest view with a commit, which shows how far a safe search got.
func (s *State) check(blocks []*Block) (lastView uint64, err error) {
	hybrid := s.genesis.Order.leaked == set{}
	// With another rule out, a stale read would hide the conflict that it leads to.
	checksReads := s.without == "" || strings.HasPrefix(string(s.without), "read-")
	top := s.genesis
	for _, b := range blocks {
		switch decided := s.decides(b, hybrid, observer{}); {
		case decided == nil || decided == s.genesis:
		case checksReads && s.readCanMiss(decided, blocks):
			return 0, fmt.Errorf("%v is committed, and a read can miss it", decided)
		case decided.extends(top):
			top = decided
		case !top.extends(decided):
			return 0, fmt.Errorf("%v and %v are both committed", top, decided)
		}
	}
	return top.View, nil
}
