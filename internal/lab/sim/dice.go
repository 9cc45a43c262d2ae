package sim

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"time"

	"github.com/cespare/xxhash/v2"
)

// dice is a stream of choices. Each part of a run has its own, so that a change
// to one part disturbs the others as little as it can.
type dice struct{ *rand.Rand }

func newDice(seed uint64, purpose string) dice {
	return dice{rand.New(rand.NewPCG(xxhash.Sum64String(fmt.Sprint(purpose, seed)), seed))}
}

func (d dice) chance(p float64) bool { return p > 0 && d.Float64() < p }

func (d dice) between(low, high int) int { return low + d.IntN(high-low+1) }

func (d dice) span(low, high time.Duration) time.Duration {
	if high <= low {
		return low
	}
	return low + time.Duration(d.Int64N(int64(high-low)+1))
}

// some draws k of the ids below n.
func (d dice) some(n, k int) set { return setOf(d.Perm(n)[:min(k, n)]...) }

// half draws each of the ids below n with even odds.
func (d dice) half(n int) set { return set{d.Uint64(), d.Uint64()}.and(below(n)) }

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// set holds ids below cluster.MaxReplicas.
type set [2]uint64

var everybody = set{}.not()

func setOf(ids ...int) (s set) {
	for _, id := range ids {
		s = s.with(id)
	}
	return s
}

func below(n int) (s set) {
	for id := range n {
		s = s.with(id)
	}
	return s
}

func (s set) has(id int) bool { return s[id>>6]>>(id&63)&1 == 1 }
func (s set) and(t set) set   { return set{s[0] & t[0], s[1] & t[1]} }
func (s set) or(t set) set    { return set{s[0] | t[0], s[1] | t[1]} }
func (s set) not() set        { return set{^s[0], ^s[1]} }
func (s set) size() int       { return bits.OnesCount64(s[0]) + bits.OnesCount64(s[1]) }

func (s set) with(id int) set {
	s[id>>6] |= 1 << (id & 63)
	return s
}

func (s set) ids() (ids []int) {
	for word, members := range s {
		for ; members != 0; members &= members - 1 {
			ids = append(ids, 64*word+bits.TrailingZeros64(members))
		}
	}
	return ids
}

func (s set) String() string {
	switch {
	case s == everybody:
		return "all"
	case s.size() > 64:
		return fmt.Sprint("all but ", s.not().ids())
	}
	return fmt.Sprint(s.ids())
}
