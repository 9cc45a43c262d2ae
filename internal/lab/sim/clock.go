package sim

import "time"

// clock is virtual time, and the heap of what is due. Steps due at the same
// time run in the order in which they were scheduled.
type clock struct {
	now       time.Duration
	due       []timer
	scheduled uint64
	steps     int
}

type timer struct {
	at    time.Duration
	order uint64
	do    func()
}

func (t *timer) before(u *timer) bool { return t.at < u.at || t.at == u.at && t.order < u.order }

// Now is the virtual time since the cluster started.
func (c *clock) Now() time.Duration { return c.now }

// After schedules a step.
func (c *clock) After(delay time.Duration, do func()) {
	c.scheduled++
	t := timer{c.now + delay, c.scheduled, do}
	i := len(c.due)
	c.due = append(c.due, t)
	for ; i > 0 && t.before(&c.due[(i-1)/2]); i = (i - 1) / 2 {
		c.due[i] = c.due[(i-1)/2]
	}
	c.due[i] = t
}

// step runs the next step if it is due by end, and otherwise moves time to end.
// The heap is written out because container/heap allocates for every step.
func (c *clock) step(end time.Duration) bool {
	if len(c.due) == 0 || c.due[0].at > end {
		c.now = end
		return false
	}
	next, n := c.due[0], len(c.due)-1
	last, i := c.due[n], 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && c.due[child+1].before(&c.due[child]) {
			child++
		}
		if !c.due[child].before(&last) {
			break
		}
		c.due[i], i = c.due[child], child
	}
	c.due[i] = last
	c.due = c.due[:n]
	c.now = next.at
	c.steps++
	next.do()
	return true
}
