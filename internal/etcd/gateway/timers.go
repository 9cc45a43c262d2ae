package gateway

import (
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvfeed"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"golang.org/x/sync/errgroup"
)

// Every gateway times every lease on its own monotonic clock. Each grant or renewal gives a lease a
// new stamp. When a gateway has seen the same stamp for the whole TTL, it submits a revocation that
// takes effect only if the lease still has that stamp.
const (
	// busyPoll is the time between polls while there are leases, and idlePoll while there are none.
	busyPoll = 500 * time.Millisecond
	idlePoll = 2 * time.Second
	// If a poll or a revocation is unanswered or takes longer than stallLimit, renewals may have been
	// delayed too. Each lease is then extended by up to grace, once for each stamp.
	stallLimit = time.Second
	grace      = 5 * time.Second
	// maxExpiries limits the revocations in flight, and dueLimit those that follow one poll.
	maxExpiries = 128
	dueLimit    = 4096
)

type timer struct {
	kvop.Lease
	deadline time.Time
	gotGrace bool
}

type timers struct {
	mu   sync.Mutex
	byID map[int64]timer
	// renewing counts each lease's renewals that are under way here.
	renewing map[int64]int
	// latest is the highest stamp that has been observed.
	latest int64
}

func newTimers() *timers { return &timers{byID: map[int64]timer{}, renewing: map[int64]int{}} }

// observe restarts a lease's timer if its stamp is new.
func (t *timers) observe(l kvop.Lease, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l.Stamp > t.byID[l.ID].Stamp {
		t.latest = max(t.latest, l.Stamp)
		t.byID[l.ID] = timer{Lease: l, deadline: now.Add(time.Duration(l.TTL) * time.Second)}
	}
}

// hold keeps this gateway from ending a lease until release is called.
func (t *timers) hold(id int64) (release func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.renewing[id]++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.renewing[id]--; t.renewing[id] == 0 {
			delete(t.renewing, id)
		}
	}
}

func (t *timers) left(id int64, now time.Time) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	return max(t.byID[id].deadline.Sub(now), 0)
}

func (t *timers) size() (count, latest int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return int64(len(t.byID)), t.latest
}

// forget drops the timers of leases that are gone.
func (t *timers) forget(gone func(timer) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.byID, func(_ int64, l timer) bool { return gone(l) })
}

func (t *timers) anyDue(now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, l := range t.byID {
		if t.isDue(id, l, now) {
			return true
		}
	}
	return false
}

func (t *timers) isDue(id int64, l timer, now time.Time) bool {
	return !l.deadline.After(now) && t.renewing[id] == 0
}

// due returns the leases whose time is up. If the cluster has stalled, it extends them instead, but
// only once.
func (t *timers) due(now time.Time, stalled bool) (due []kvop.Lease) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, l := range t.byID {
		extended := now.Add(min(time.Duration(l.TTL)*time.Second, grace))
		switch {
		case stalled && !l.gotGrace && l.deadline.Before(extended):
			t.byID[id] = timer{l.Lease, extended, true}
		case t.isDue(id, l, now) && len(due) < dueLimit:
			due = append(due, l.Lease)
		}
	}
	return due
}

// leasePolls is what one poll of the leases leaves for the next.
type leasePolls struct {
	// seen is the highest stamp that has been read, and count is the number of leases.
	seen, count int64
	stalled     bool
}

// runTimers polls the leases, and revokes those that are due. The polls also decide whether the
// gateway is ready.
func (g *Gateway) runTimers() {
	var p leasePolls
	for {
		due, err := g.findDue(&p, g.at(client.Strongest), g.inLog)
		if g.runCtx.Err() != nil {
			return
		}
		if g.setReady(err); err == nil {
			p.stalled = g.expire(g.runFinal, due)
		}
		pause := idlePoll
		if p.count > 0 || err != nil {
			pause = busyPoll
		}
		select {
		case <-time.After(pause):
		case <-g.runCtx.Done():
			return
		}
	}
}

// findDue polls the leases, and returns those whose time is up. Queries are answered even while a
// failed primary holds up renewals, so before any lease ends, it polls again with a command.
func (g *Gateway) findDue(p *leasePolls, query, command runner) ([]kvop.Lease, error) {
	start := time.Now()
	err := g.pollLeases(query, p)
	now := time.Now()
	if err == nil && g.timers.anyDue(now) {
		err = g.pollLeases(command, p)
	}
	if p.stalled = p.stalled || err != nil || time.Since(start) > stallLimit; err != nil {
		return nil, err
	}
	if p.stalled {
		now = time.Now() // an extension counts from the end of the stall
	}
	return g.timers.due(now, p.stalled), nil
}

// pollLeases reads the leases with stamps after p.seen.
func (g *Gateway) pollLeases(run runner, p *leasePolls) error {
	// A revocation leaves no stamp to be found, so read the whole list when many timers are stale.
	from, present := p.seen, map[int64]bool{}
	timed, known := g.timers.size()
	if timed > p.count*2+1024 {
		from = 0
	}
	leases, _, err := leasesAfter(g.runCtx, run, from, func(l kvop.Lease) {
		g.timers.observe(l, time.Now())
		p.seen, present[l.ID] = max(p.seen, l.Stamp), true
	})
	if err != nil {
		return err
	}
	if p.count = leases; from == 0 || leases == 0 {
		g.timers.forget(func(l timer) bool { return l.Stamp <= known && !present[l.ID] })
	}
	return nil
}

// expire revokes leases, and reports whether the cluster stalled meanwhile. After a stall, the
// remaining leases wait for the next round, which may extend them.
func (g *Gateway) expire(do kvfeed.Do, due []kvop.Lease) bool {
	var stalled atomic.Bool
	var group errgroup.Group
	var gone sync.Map
	group.SetLimit(maxExpiries)
	for _, l := range due {
		group.Go(func() error {
			if stalled.Load() {
				return nil
			}
			start := time.Now()
			response, _, err := do(g.runCtx, kvop.Op{Kind: kvop.Revoke, Lease: l.ID, Stamp: l.Stamp})
			if unanswered(err) || time.Since(start) > stallLimit {
				stalled.Store(true)
			}
			if err == nil && len(response.Leases) == 0 {
				g.metrics.expired.Inc()
			} else if !errors.Is(err, kvop.ErrLeaseNotFound) {
				return nil // the next poll finds its new stamp, or tries again
			}
			gone.Store(l.Stamp, true)
			return nil
		})
	}
	if _ = group.Wait(); len(due) > 0 {
		g.timers.forget(func(l timer) bool { _, is := gone.Load(l.Stamp); return is })
	}
	return stalled.Load()
}
