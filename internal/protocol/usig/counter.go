package usig

import (
	"errors"
	"fmt"
	"maps"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

// MaxBatch bounds the requests in one call.
const MaxBatch = 1 << 16

// Device is a USIG, wherever it runs.
type Device interface {
	// Attest answers each request in order, or refuses the whole batch and
	// changes nothing. A request of the last batch gets the same answer again.
	Attest(batch []Request) ([]Statement, error)
	// Status signs a nonce together with the last attested vote of the first so many chains.
	Status(nonce crypt.Digest, chains int) (Status, error)
}

// ErrRefused means that a request would have moved a counter backward.
var ErrRefused = errors.New("the USIG refuses to go back")

type lane struct {
	floor, last Position
	digest      crypt.Digest
}

// Counter is a Device in this process. It is not safe for concurrent use.
type Counter struct {
	cluster   crypt.Digest
	key       crypt.Signer
	save      func(state []byte) error
	lanes     map[Lane]lane
	lastBatch []Statement
}

// NewCounter resumes from the state last given to save, or from nothing if
// state is empty. Its owner must make what save was given durable before an
// answer leaves the process.
func NewCounter(cluster crypt.Digest, key crypt.Signer, state []byte, save func(state []byte) error) (*Counter, error) {
	lanes, lastBatch, err := decodeState(state)
	if err != nil {
		return nil, err
	}
	return &Counter{cluster: cluster, key: key, save: save, lanes: lanes, lastBatch: lastBatch}, nil
}

// Attest implements Device.
func (c *Counter) Attest(batch []Request) ([]Statement, error) {
	if len(batch) > MaxBatch {
		return nil, fmt.Errorf("a USIG batch holds at most %d requests, not %d", MaxBatch, len(batch))
	}
	repeatable := make(map[Request]Statement, len(c.lastBatch))
	for _, s := range c.lastBatch {
		repeatable[s.request()] = s
	}
	lanes := maps.Clone(c.lanes)
	answers := make([]Statement, len(batch))
	for i, request := range batch {
		answer, repeated := repeatable[request]
		if !repeated {
			state := lanes[request.Lane]
			var ok bool
			if answer, ok = state.advance(request); !ok {
				return nil, fmt.Errorf("%w: lane %d is at %v, and was asked for %v", ErrRefused, request.Lane, state.last, request.Position)
			}
			lanes[request.Lane] = state
		}
		answers[i] = answer
	}
	if err := c.save(encodeState(lanes, answers)); err != nil {
		return nil, fmt.Errorf("saving the USIG's state: %w", err)
	}
	c.lanes, c.lastBatch = lanes, append(c.lastBatch[:0], answers...)
	for i := range answers {
		answers[i].Signature = c.key.Sign(answers[i].Text(c.cluster))
	}
	return answers, nil
}

// advance is the whole of the counter's rule.
func (l *lane) advance(r Request) (Statement, bool) {
	if r.Lane >= MaxLanes {
		return Statement{}, false
	}
	floor := r.Position.floor()
	belowFloor := floor.Compare(l.floor) < 0
	switch {
	case r.Seal && !belowFloor:
		l.floor = floor
		return Statement{Lane: r.Lane, Seal: true, Floor: floor, Position: l.last, Digest: l.digest}, true
	case r.Seal, r.Position == Position{}:
		return Statement{}, false
	case r.Position.Compare(l.last) > 0 && !belowFloor:
		*l = lane{floor: floor, last: r.Position, digest: r.Digest}
	case r.Position != l.last || r.Digest != l.digest:
		return Statement{}, false
	}
	return Statement{Lane: r.Lane, Position: r.Position, Digest: r.Digest}, true
}

func (s Statement) request() Request {
	if s.Seal {
		return Request{Lane: s.Lane, Seal: true, Position: s.Floor}
	}
	return Request{Lane: s.Lane, Position: s.Position, Digest: s.Digest}
}
