package spec

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// four is a cluster of four with one faulty replica, and so many blocks in each view.
func four(faulty int, depths ...int) Size {
	return Size{N: 4, F: 1, Faulty: []int{faulty}, Depths: depths}
}

// three is the same for MinBFT.
func three(faulty int, depths ...int) Size {
	return Size{N: 3, F: 1, Faulty: []int{faulty}, Depths: depths, MinBFT: true}
}

func (z Size) crashing(replicas ...int) Size { z.Crashing = replicas; return z }
func (z Size) with(usigs Leak) Size          { z.USIGs = usigs; return z }
func (z Size) linear() Size                  { z.Linear = true; return z }

const plenty = 1_000_000

// The counts are those of docs/model.md. A change to them means that the model allows other runs than it did.
func TestSmallSizesAreSafe(t *testing.T) {
	for _, test := range []struct {
		size   Size
		states int
	}{
		{four(0, 1, 1), 135862},
		{four(1, 1, 0), 17127},
		{four(0, 1, 0).with(OwnBroken), 26203},
		{four(1, 1, 0).with(AllLeaked), 5202},
		{four(0, 1, 1).with(OwnBroken).linear(), 116751},
		{four(0, 1, 0).crashing(2), 46877},
		{four(0, 1, 0).crashing(1).with(OwnBroken), 54585},
		{four(3, 2).crashing(0).linear(), 2839},
		{three(0, 1, 1).crashing(1), 17524},
		{three(1, 1, 1), 9399},
	} {
		t.Run(fmt.Sprint(test.size), func(t *testing.T) {
			t.Parallel()
			outcome, err := Explore(t.Context(), test.size, plenty)
			if err != nil || outcome.Violation != nil || outcome.States != test.states {
				t.Errorf("got %d states, the violation %v and the error %v; want %d safe states", outcome.States, outcome.Violation, err, test.states)
			}
		})
	}
}

func TestRandomRunsOfLargerSizesAreSafe(t *testing.T) {
	for _, size := range []Size{
		four(0, 2, 2, 2, 1).crashing(1, 2, 3),
		four(1, 2, 2, 2, 1).crashing(0).with(OwnBroken),
		four(2, 2, 2, 2).with(AllLeaked).linear(),
		three(1, 2, 2, 2, 1).crashing(0, 2),
		{N: 7, F: 2, Faulty: []int{0, 1}, Crashing: []int{2}, Depths: []int{2, 2, 1}},
	} {
		outcome, err := Walk(t.Context(), size, 100, 1)
		if last := uint64(len(size.Depths) - 1); err != nil || outcome.Violation != nil || outcome.LastView != last {
			t.Errorf("%v: got %+v and the error %v; want safe runs with commits in view %d", size, outcome, err, last)
		}
	}
}

func TestEveryRuleIsNeeded(t *testing.T) {
	// A rule with a number of moves is explored, and that is its shortest trace. Random runs find the others sooner.
	tests := map[Rule]struct {
		size  Size
		moves int
	}{
		certsOnly:       {four(0, 1, 0), 9},
		noSeal:          {four(3, 1, 0), 9},
		noLinks:         {four(0, 2, 0), 10},
		noOpening:       {size: four(1, 0, 0, 1, 0)},
		freeOpening:     {three(1, 1, 1), 14},
		noLock:          {size: four(0, 2, 0).with(OwnBroken)},
		blindChild:      {size: four(0, 2, 1).with(OwnBroken).linear()},
		oneQC:           {four(0, 1, 0).with(OwnBroken), 6},
		unsyncedVote:    {four(0, 1, 0).crashing(2), 11},
		unsyncedLock:    {four(0, 1, 0).crashing(2).with(OwnBroken), 13},
		unsyncedReport:  {four(0, 1, 0).crashing(2), 11},
		unsyncedOpening: {four(1, 1, 0).crashing(2).with(OwnBroken), 14},
		readFew:         {four(0, 1), 2},
		readUnattested:  {four(0, 1), 2},
		readHearsay:     {four(0, 1), 2},
		readNoLock:      {four(0, 0, 0), 7},
		readNoVote:      {four(0, 1), 2},
	}
	for _, rule := range Rules() {
		t.Run(string(rule), func(t *testing.T) {
			t.Parallel()
			test := tests[rule]
			search := func(without Rule) Outcome {
				size := test.size
				size.Without = without
				var outcome Outcome
				var err error
				if test.moves > 0 {
					outcome, err = Explore(t.Context(), size, plenty)
				} else {
					outcome, err = Walk(t.Context(), size, 2000, 1)
				}
				if err != nil {
					t.Fatal(err)
				}
				return outcome
			}
			v := search(rule).Violation
			if v == nil {
				t.Fatal("the model is safe without it")
			}
			want := "are both committed"
			if strings.HasPrefix(string(rule), "read-") {
				want = "a read can miss it"
			}
			if !strings.Contains(v.Broken, want) || test.moves > 0 && len(v.Trace) != test.moves {
				t.Errorf("got %q after %d moves, want %q after %d:\n%s", v.Broken, len(v.Trace), want, test.moves, strings.Join(v.Trace, "\n"))
			}
			if crashed := slices.Contains(v.Trace, "r2 crashes"); crashed != (len(test.size.Crashing) > 0) {
				t.Errorf("a rule about syncs, and no other, should take a crash to matter:\n%s", strings.Join(v.Trace, "\n"))
			}
			if err := replayWithEveryRule(test.size, v.moves); err != nil {
				t.Errorf("the same moves break a promise with the rule in place: %v", err)
			}
		})
	}
}

// replayWithEveryRule makes those of another search's moves that the whole model allows.
func replayWithEveryRule(size Size, moves []Step) error {
	p := newSpace(size)
	s := p.first.copyTo(new(State))
	for _, move := range moves {
		choices := p.choices(s, p.inPlay(s, nil), nil)
		k := slices.IndexFunc(choices, func(choice Step) bool { return choice.String() == move.String() })
		if k < 0 || s.Take(choices[k]) != nil {
			continue
		}
		if err := errors.Join(p.finish(s, move.Replica, nil), p.judge(s, new(Outcome))); err != nil {
			return err
		}
	}
	return nil
}

func TestSearchesStopWithoutAVerdict(t *testing.T) {
	if outcome, err := Explore(t.Context(), four(0, 1, 1), 100); !errors.Is(err, ErrTooLarge) || outcome.States != 100 {
		t.Errorf("got %v after %d states, want it to give up after 100", err, outcome.States)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, exploring := Explore(ctx, four(0, 1, 1), plenty)
	_, walking := Walk(ctx, four(0, 1, 1), 10, 1)
	if !errors.Is(exploring, context.Canceled) || !errors.Is(walking, context.Canceled) {
		t.Errorf("got %v and %v from searches that were canceled", exploring, walking)
	}
}
