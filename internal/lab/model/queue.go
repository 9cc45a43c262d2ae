package model

import (
	"math"
	"time"
)

const never = time.Duration(math.MaxInt64)

// delivery is a message at one receiver. A broadcast's deliveries share the message.
type delivery struct {
	at time.Duration
	*message
}

func (d delivery) before(e delivery) bool { return d.at < e.at || d.at == e.at && d.serial < e.serial }

// deliveries is a heap, written out because container/heap allocates for each entry.
type deliveries []delivery

func (h deliveries) next() time.Duration {
	if len(h) == 0 {
		return never
	}
	return h[0].at
}

func (h *deliveries) push(d delivery) {
	*h = append(*h, d)
	list, i := *h, len(*h)-1
	for ; i > 0 && d.before(list[(i-1)/2]); i = (i - 1) / 2 {
		list[i] = list[(i-1)/2]
	}
	list[i] = d
}

func (h *deliveries) pop() delivery {
	list, n := *h, len(*h)-1
	first, last, i := list[0], list[n], 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && list[child+1].before(list[child]) {
			child++
		}
		if !list[child].before(last) {
			break
		}
		list[i], i = list[child], child
	}
	list[i] = last
	*h = list[:n]
	return first
}

// A calendar's pages are about a millisecond each, and cover a quarter of a second.
const pageShift, pages = 20, 256

// calendar holds what is on its way to one receiver. Only the page that is due
// is kept in order, with whatever falls outside the pages.
type calendar struct {
	ordered deliveries
	pages   [pages][]delivery
	// first is the earliest page that has not been moved to ordered.
	first time.Duration
	paged int
}

func (c *calendar) push(now time.Duration, d delivery) {
	if c.paged == 0 {
		c.first = now >> pageShift
	}
	page := d.at >> pageShift
	if page < c.first || page >= c.first+pages {
		c.ordered.push(d)
		return
	}
	c.pages[page%pages] = append(c.pages[page%pages], d)
	c.paged++
}

// next is when the first delivery is due. It makes that one the top of ordered.
func (c *calendar) next() time.Duration {
	for ; c.paged > 0 && c.ordered.next()>>pageShift >= c.first; c.first++ {
		page := &c.pages[c.first%pages]
		for _, d := range *page {
			c.ordered.push(d)
		}
		c.paged -= len(*page)
		*page = (*page)[:0]
	}
	return c.ordered.next()
}

// agenda says which actor is next. It is a tournament: each node holds the
// earlier of its two children's actors, and the lower number wins a tie.
type agenda struct {
	due     []time.Duration
	winners []int
}

func newAgenda(actors int) agenda {
	leaves := 2
	for leaves < actors {
		leaves *= 2
	}
	a := agenda{make([]time.Duration, leaves), make([]int, 2*leaves)}
	for actor := range leaves {
		a.due[actor], a.winners[leaves+actor] = never, actor
	}
	for node := leaves - 1; node > 0; node-- {
		a.winners[node] = a.winners[2*node]
	}
	return a
}

func (a *agenda) set(actor int, at time.Duration) {
	a.due[actor] = at
	for node := (len(a.due) + actor) / 2; node > 0; node /= 2 {
		winner, rival := a.winners[2*node], a.winners[2*node+1]
		if a.due[rival] < a.due[winner] {
			winner = rival
		}
		a.winners[node] = winner
	}
}

func (a *agenda) hasten(actor int, at time.Duration) {
	if at < a.due[actor] {
		a.set(actor, at)
	}
}

func (a *agenda) next() (actor int, at time.Duration) { return a.winners[1], a.due[a.winners[1]] }
