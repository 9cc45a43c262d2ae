package caller

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/read"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// MaxQueries bounds the queries that a Caller holds. Their bodies may take MaxBytes.
const MaxQueries = 8192

// Answer ends a query.
type Answer struct {
	ID     uint64
	Result wire.Result
	// Own says that the client's own node ran the query, in the log.
	Own bool
	// TooOld says that there is no result, because the rules in force have no queries.
	TooOld bool
}

// queries is the part of a Caller that reads. A query waits for a batch (batch.go), and goes through
// the log if its batch fails.
type queries struct {
	prober read.Prober
	// byID has those that are neither answered nor abandoned, and queryBytes is the size of their bodies.
	byID       map[uint64]*query
	queryBytes int
	lastQuery  uint64

	// unsent wait for a batch, and unlogged for room among the commands. Both may hold some that have ended.
	unsent, unlogged []*query
	batches          []*batch
}

type query struct {
	id    uint64
	body  []byte
	level wire.Level
	ended bool
	// logged says that the command with this sequence number has it.
	logged   bool
	sequence uint64
}

// SubmitQuery takes a query for a state that is committed at wire.Hybrid or wire.Final, and keeps body.
// If there is no room, there may be after an Answer or an AbandonQuery; there never is for a body above wire.MaxQuery.
func (c *Caller) SubmitQuery(body []byte, level wire.Level) (id uint64, ok bool) {
	return c.addQuery(&c.unsent, body, level)
}

// LogQuery is like SubmitQuery, but uses the log at once. Rules without queries refuse it there, and
// that answer still shows that whoever gave it has run all that was committed before.
func (c *Caller) LogQuery(body []byte, level wire.Level) (id uint64, ok bool) {
	return c.addQuery(&c.unlogged, body, level)
}

func (c *Caller) addQuery(list *[]*query, body []byte, level wire.Level) (id uint64, ok bool) {
	if len(body) > wire.MaxQuery || len(c.byID) >= MaxQueries || c.queryBytes+len(body) > MaxBytes {
		return 0, false
	}
	if len(*list) >= 2*MaxQueries {
		*list = slices.DeleteFunc(*list, hasEnded)
	}
	c.lastQuery++
	q := &query{id: c.lastQuery, body: body, level: level}
	c.byID[q.id], c.queryBytes, *list = q, c.queryBytes+len(body), append(*list, q)
	return q.id, true
}

func hasEnded(q *query) bool { return q.ended }

// AbandonQuery gives up on a query. No Answer is made for it.
func (c *Caller) AbandonQuery(id uint64) {
	if q := c.byID[id]; q != nil {
		c.endQuery(q)
		if q.logged {
			c.Abandon(q.sequence)
		}
	}
}

func (c *Caller) endQuery(q *query) {
	delete(c.byID, q.id)
	c.queryBytes -= len(q.body)
	q.ended, q.body = true, nil
}

func (c *Caller) answer(q *query, a Answer) {
	if !q.ended {
		a.ID = q.id
		c.out.Answers = append(c.out.Answers, a)
		c.endQuery(q)
	}
}

// advanceQueries retries the batches that are due, and sends the queries that wait. A client is
// ready only once f+1 members are in its configuration, so it does not judge by rules that have ended.
func (c *Caller) advanceQueries() {
	c.retryBatches()
	for c.ready && len(c.unsent) > 0 && len(c.batches) < maxBatches {
		switch {
		case !c.Config.HasQueries():
			for _, q := range c.unsent {
				c.answer(q, Answer{TooOld: true})
			}
			c.unsent = nil
		case c.connections() < c.Config.Quorum():
			c.unlogged, c.unsent = append(slices.DeleteFunc(c.unlogged, hasEnded), c.unsent...), nil // the log needs only f+1
		default:
			c.beginBatch()
		}
	}
	for len(c.unlogged) > 0 && c.logQuery(c.unlogged[0]) {
		c.unlogged = c.unlogged[1:]
	}
}

func (c *Caller) connections() (count int) {
	for i := range c.peers {
		if c.peers[i].connected {
			count++
		}
	}
	return count
}

// logQuery makes a command of a query, and reports false if there is no room.
func (c *Caller) logQuery(q *query) bool {
	if q.ended {
		return true
	}
	early := q.level == wire.Hybrid
	q.sequence, q.logged = c.SubmitCommand(wire.Command{System: true, Early: early, Body: wire.QueryCommand(c.Config.ID, q.body)})
	if q.logged {
		c.command(q.sequence).query = q
	}
	return q.logged
}

// onLoggedResult takes an accepted result of a query's command. The state keeps none, so a query
// whose result was missed is run again.
func (c *Caller) onLoggedResult(q *query, event Event, own bool) {
	switch outcome := event.Result.Outcome; {
	case outcome != wire.Forgotten && outcome != wire.Expired:
		c.answer(q, Answer{Result: event.Result, Own: own})
	case event.Final && !q.ended:
		q.logged, c.unlogged = false, append(c.unlogged, q)
	}
}
