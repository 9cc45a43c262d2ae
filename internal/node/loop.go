package node

import (
	"context"
	"time"

	"github.com/duobft/duobft/internal/replica"
	"github.com/duobft/duobft/internal/wire"
)

// core is what the loop needs of a *replica.Replica.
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
}

// loop is the one goroutine that touches the replica.
func loop(ctx context.Context, r core, in *intake, out *outbox) error {
	drain := func() error {
		output, err := r.Drain()
		if err != nil {
			return err
		}
		return out.put(ctx, output)
	}
	origin := time.Now()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil {
		r.Tick(time.Since(origin))
		in.deliver(r)
		if err := drain(); err != nil {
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
