package sim

import (
	"time"

	labhost "github.com/duobft/duobft/internal/lab/host"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// device is a USIG outside its replica's process. Its state is durable and
// outlives the replica's crashes.
//
// A Byzantine host's device is only a shadow, which tells the replica what it
// expects to hear. Its twin and the adversary share the real USIG with it, and
// whatever that one refuses goes out with a junk signature.
type device struct {
	h         *host
	key       crypt.PublicKey
	saved     []byte
	counter   *usig.Counter
	downUntil time.Duration
	// nextOutage is the length of one that begins between signing a batch and answering.
	nextOutage time.Duration
}

func newDevice(h *host, key crypt.PublicKey, saved []byte) *device {
	d := &device{h: h, key: key, saved: saved}
	d.restart()
	return d
}

func (d *device) restart() {
	c := d.h.c
	key := fakeKey(d.key)
	if !d.h.correct && !c.usigs[d.key].leaked {
		key = strangerKey
	}
	var err error
	d.counter, err = usig.NewCounter(c.origin.First().ID, key, d.saved, func(state []byte) error {
		d.saved = state
		return nil
	})
	if err != nil {
		c.fail("fatal error", "%s's USIG cannot restart: %v", d.h.name, err)
	}
}

// fail takes the USIG down, now or in the middle of its next batch.
func (d *device) fail(lasting time.Duration, midBatch bool) {
	if midBatch {
		d.nextOutage = lasting
		return
	}
	d.downUntil, d.nextOutage = d.h.c.now+lasting, 0
	d.restart()
}

func (d *device) delay() time.Duration { return d.h.c.options.USIGDelay / 2 }

// offer repeats a batch until it is answered or the replica crashes.
func (d *device) offer(batch []usig.Request) {
	h, c, incarnation := d.h, d.h.c, d.h.incarnation
	e, index := h.epoch, h.index
	again := func() { h.later(c.options.ViewTimeout/4, func() { d.offer(batch) }) }
	// The request is on its way, and reaches the USIG even if its sender crashes.
	c.After(d.delay(), func() {
		if c.now < d.downUntil {
			if h.incarnation == incarnation {
				again()
			}
			return
		}
		answers, err := d.counter.Attest(batch)
		if err != nil {
			if h.correct {
				c.fail("USIG refusal", "%s asked for what its USIG cannot give: %v", h.name, err)
			}
			return
		}
		if !h.correct {
			e.countersign(index, batch, answers)
		} else {
			for _, answer := range answers {
				e.modelStatement(index, answer)
			}
		}
		c.traceStatements(h, answers)
		if d.nextOutage > 0 {
			d.fail(d.nextOutage, false)
		}
		c.After(d.delay(), func() {
			switch {
			case h.incarnation != incarnation:
				c.countIf("host: USIG answer lost in a crash", true)
			case c.now < d.downUntil:
				c.countIf("host: USIG answer lost in an outage", true)
				again()
			default:
				h.accept(input{do: func(r labhost.Core) { r.(*replica.Replica).Attested(answers) }})
			}
		})
	})
}

// askStatuses answers a batch of nonces, with nil if the USIG is down or gives no status.
func (d *device) askStatuses(nonces []crypt.Digest) {
	h, c := d.h, d.h.c
	if len(nonces) > usig.MaxNonces {
		c.fail("bounded queues", "%s asks its USIG about %d nonces at once", h.name, len(nonces))
	}
	h.later(d.delay(), func() {
		var statuses []usig.Status
		for i := 0; i < len(nonces) && c.now >= d.downUntil && !c.options.releasedUSIGs.has(h.id); i++ {
			counter := d.counter
			if !h.correct {
				counter = h.epoch.counterOf(d.key)
			}
			status, _ := counter.Status(nonces[i], h.epoch.Config.Chains) // the number of chains is valid
			statuses = append(statuses, status)
		}
		c.countIf("host: status from an outside USIG", statuses != nil)
		c.countIf("host: no status from an outside USIG", statuses == nil)
		h.later(d.delay(), func() { h.withReplica(func(engine *replica.Replica) { engine.Statuses(statuses) }) })
	})
}

// countersign swaps in the real USIG's signature wherever it agrees with the shadow.
func (e *epoch) countersign(id int, batch []usig.Request, answers []usig.Statement) {
	for i, request := range batch {
		if request.Seal && e.adversary != nil && e.adversary.liesInView(request.Lane.Chain(), request.Position.View) {
			continue
		}
		if !e.sound(id) {
			continue
		}
		if known, ok := e.ledger.statement(id, request); ok {
			answers[i] = known
		} else if made, ok := e.Attest(id, request); ok && made.Position == answers[i].Position && made.Digest == answers[i].Digest {
			answers[i] = made
		}
	}
}
