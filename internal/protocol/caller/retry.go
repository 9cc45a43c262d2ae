package caller

import (
	"cmp"
	"container/heap"
	"time"

	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// minRetry and maxRetry bound the wait before a request goes to everyone.
	minRetry = 250 * time.Millisecond
	maxRetry = 4 * time.Second
	// perKiB is added to that wait, or copies of a large request would crowd
	// out the first on a slow link.
	perKiB = time.Millisecond
	// postponement is how long replicas may hold a final answer back, at the default view timeout.
	postponement = 300 * time.Millisecond
	// firstLatency stands in until finality has been timed.
	firstLatency = 250 * time.Millisecond

	// minBackOff and maxBackOff bound the wait after Busy, before jitter.
	minBackOff = 10 * time.Millisecond
	maxBackOff = 320 * time.Millisecond
	// maxBusyDelay is how long Busy messages can keep a request from the backups. They must get it in the
	// end, because only they can replace a primary that falsely claims to be busy.
	maxBusyDelay = 3 * time.Second
)

// latency is a moving estimate of how long finality takes.
type latency struct{ mean, deviation time.Duration }

func (l *latency) observe(sample time.Duration) {
	// Retried requests count, or a slow network would never be learnt; the cap
	// keeps one outage from slowing the next failover.
	miss := min(sample, 2*l.timeout()) - l.mean
	l.mean += miss / 8
	l.deviation += (miss.Abs() - l.deviation) / 8
}

func (l *latency) timeout() time.Duration {
	return min(max(2*l.mean+2*l.deviation, minRetry), maxRetry)
}

func doubled(wait time.Duration, times int, limit time.Duration) time.Duration {
	return min(wait<<min(times, 8), limit)
}

func (c *Caller) restartTimer(r *request) {
	transfer := time.Duration(r.bytes>>10) * perKiB
	r.toEveryone = c.now + doubled(c.latency.timeout(), r.retries, maxRetry) + doubled(transfer, r.retries, 2*maxRetry)
	r.toPrimary, r.busyDeadline = Never, c.now+maxBusyDelay
}

// allowPostponement allows for replicas postponing a final answer that nobody waits for.
func (c *Caller) allowPostponement(cmd *command) {
	if r := cmd.request; cmd.Patient && !r.answered {
		if !r.atypical {
			c.latency.observe(2 * (c.now - r.signed)) // about what finality would take
		}
		r.answered, r.atypical, r.toEveryone = true, true, r.toEveryone+postponement
		heap.Fix(&c.timers, r.index)
	}
}

func (c *Caller) retryDue() {
	for len(c.timers) > 0 && c.timers[0].due() <= c.now {
		r := c.timers[0]
		if r.toEveryone <= c.now {
			r.broadcast = true
			r.retries++
			c.restartTimer(r)
			c.trim(r)
			c.repeatToOwn(r)
			c.sendToEveryone(r.Request)
		} else {
			r.toPrimary = Never
			c.route(r)
		}
		heap.Fix(&c.timers, 0)
	}
}

func (c *Caller) onBusy(from int, b *wire.Busy) {
	r := c.requests[b.First]
	if r == nil || from != c.primary(r) || r.toPrimary != Never {
		return
	}
	wait := doubled(minBackOff, r.refusals, maxBackOff)
	r.refusals++
	r.atypical = true
	r.toPrimary = c.now + wait/2 + time.Duration(c.jitter.Int64N(int64(wait)))
	r.toEveryone = max(r.toEveryone, min(r.toPrimary+c.latency.timeout(), r.busyDeadline))
	heap.Fix(&c.timers, r.index)
}

func (r *request) due() time.Duration { return min(r.toEveryone, r.toPrimary) }

// timers is a heap of every outstanding request, soonest due first.
type timers []*request

func (t timers) Len() int { return len(t) }

func (t timers) Less(i, j int) bool {
	return cmp.Or(cmp.Compare(t[i].due(), t[j].due()), cmp.Compare(t[i].First, t[j].First)) < 0
}

func (t timers) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].index, t[j].index = i, j
}

func (t *timers) Push(x any) {
	r := x.(*request)
	r.index = len(*t)
	*t = append(*t, r)
}

func (t *timers) Pop() any {
	last := len(*t) - 1
	r := (*t)[last]
	(*t)[last] = nil
	*t = (*t)[:last]
	return r
}
