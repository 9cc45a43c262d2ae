package node

import (
	"context"
	"time"

	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// core is what the loop needs of a *replica.Replica or a *replica.Leaver.
type core interface {
	Tick(now time.Duration)
	NextTick() time.Duration
	Receive(from int, e wire.Envelope)
	Attach(route wire.Route)
	Detach(route wire.Route)
	Submit(route wire.Route, m wire.ToReplica)
	Execute() bool
	Drain() (replica.Output, error)
	Info() wire.Info
	Close()
}

// member is what only a *replica.Replica has.
type member interface {
	readCore
	SetOwn(route wire.Route)
	SubmitOwn(m wire.ToReplica)
	SetDate(unix int64)
	Attested(answers []usig.Statement)
	Statuses(answers []usig.Status)
	Offer(update []byte) error
	Readmit(enclave membership.Readmission)
	Vitals() replica.Vitals
}

var _ member = (*replica.Replica)(nil)

// loop is the one goroutine that touches the core. When the core ends its epoch, loop waits until
// the last Output has been released, and returns an epochEnded.
func loop(ctx context.Context, r core, in *inbox, out *outbox) error {
	m, _ := r.(member)
	serving := m != nil && in.reads != nil
	drain := func() error {
		output, err := r.Drain()
		if err != nil {
			return err
		}
		var settles []func()
		if serving {
			settles = in.reads.decide(m, output.Reads)
		}
		if err := out.put(ctx, output, settles...); err != nil || output.Next == nil {
			return err
		}
		if err := out.flush(ctx); err != nil {
			return err
		}
		return epochEnded{output.Next}
	}
	origin := time.Now()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil {
		now := time.Now()
		r.Tick(now.Sub(origin))
		if m != nil {
			m.SetDate(now.Unix())
			in.deliverOwn(m)
		}
		in.deliver(r)
		if serving {
			in.reads.begin(m)
		}
		if err := drain(); err != nil {
			return err
		}
		if err := in.status.flush(ctx, out); err != nil {
			return err
		}
		worked := r.Execute()
		if err := drain(); err != nil {
			return err
		}
		if worked {
			continue
		}
		timer.Reset(r.NextTick() - time.Since(origin))
		select {
		case <-ctx.Done():
		case <-in.wake:
		case <-timer.C:
		}
	}
	return nil
}
