package sim

import (
	"math"
	"slices"
	"time"
)

// weather is the network of a seeded run.
type weather struct {
	c    *Cluster
	dice dice
	// A message takes from latency to latency+jitter.
	latency, jitter time.Duration
	// loss and lateness are the odds that one is dropped, or held up to two timeouts.
	loss, lateness float64
	// ordered links are streams. Those of clients always are.
	ordered bool
	cuts    []cut
	// last is when each link's latest message arrives.
	last [][]time.Duration
}

// cut drops or holds back some messages in one direction.
type cut struct {
	from, to set
	kinds    traffic
	// view is the last whose messages are cut.
	view  uint64
	until time.Duration
	// hold delivers the messages when the cut ends.
	hold bool
}

const everyView = math.MaxUint64

func (w *weather) add(k cut, lasting time.Duration) {
	k.until = w.c.now + lasting
	w.c.tracef("cut from %v to %v for %v: kinds %#x, views to %d, hold %v", k.from, k.to, lasting, k.kinds, int64(k.view), k.hold)
	w.cuts = append(slices.DeleteFunc(w.cuts, func(old cut) bool { return old.until <= w.c.now }), k)
}

func (w *weather) isolate(s set, lasting time.Duration, hold bool) {
	w.add(cut{from: s, to: s.not(), kinds: allTraffic, view: everyView, hold: hold}, lasting)
	w.add(cut{from: s.not(), to: s, kinds: allTraffic, view: everyView, hold: hold}, lasting)
}

func (w *weather) link(p Packet) (time.Duration, bool) {
	c := w.c
	if w.dice.chance(w.loss) {
		return 0, false
	}
	at := c.now + w.latency + w.dice.span(0, w.jitter)
	if w.dice.chance(w.lateness) {
		at += w.dice.span(0, 2*c.options.ViewTimeout)
	}
	if n := c.firstClient(); w.ordered || p.From >= n || p.To >= n {
		last := w.lastArrival(p.From, p.To)
		at = max(at, *last)
		*last = at
	}
	for i := range w.cuts {
		k := &w.cuts[i]
		if k.until <= c.now || !k.from.has(p.From) || !k.to.has(p.To) {
			continue
		}
		if kind, view := classify(p.Message); kind&k.kinds != 0 && view <= k.view {
			if !k.hold || kind == answers {
				return 0, false
			}
			at = max(at, k.until+w.dice.span(0, w.jitter))
		}
	}
	return at - c.now, true
}

func (w *weather) lastArrival(from, to int) *time.Duration {
	for len(w.last) <= from {
		w.last = append(w.last, nil)
	}
	for len(w.last[from]) <= to {
		w.last[from] = append(w.last[from], 0)
	}
	return &w.last[from][to]
}

// clear makes the network timely.
func (w *weather) clear() {
	w.loss, w.lateness, w.cuts, w.c.duplicates = 0, 0, nil, 0
}
