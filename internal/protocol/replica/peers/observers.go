package peers

import (
	"iter"
	"slices"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// MaxObservers bounds the observers that follow one member.
const MaxObservers = 128

// AddObserver returns a free index, if there is one. The observer has no allowance until the next
// heartbeat, so that it gains nothing by connecting again.
func (t *Table) AddObserver() (index int, ok bool) {
	free := slices.Index(t.observers, nil)
	if free < 0 {
		if free = len(t.observers); free == MaxObservers {
			return 0, false
		}
		t.observers = append(t.observers, nil)
	}
	t.observers[free] = new(member)
	return t.Len() + free, true
}

// RemoveObserver frees an index.
func (t *Table) RemoveObserver(index int) { t.observers[index-t.Len()] = nil }

// Observers yields their indexes.
func (t *Table) Observers() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, observer := range t.observers {
			if observer != nil && !yield(t.Len()+i) {
				return
			}
		}
	}
}

// Statuses yields the last status of each member and observer that has sent one within so many view timeouts.
func (t *Table) Statuses(timeouts int) iter.Seq2[int, *wire.Status] {
	return func(yield func(int, *wire.Status) bool) {
		visit := func(peer int) bool {
			status := t.Recent(peer, timeouts)
			return status == nil || yield(peer, status)
		}
		for peer := range t.members {
			if !visit(peer) {
				return
			}
		}
		t.Observers()(visit)
	}
}

// renewObservers shares out one peer's allowance. An overdraft is carried over, as each of many
// observers could otherwise make one in every heartbeat.
func (t *Table) renewObservers() {
	t.forObservers = min(t.forObservers, 0) + Allowance
	attached := slices.Collect(t.Observers())
	for _, index := range attached {
		observer := t.entry(index)
		observer.allowance = min(observer.allowance, 0) + Allowance/len(attached)
	}
}
