package client_test

import (
	"context"
	"errors"
	"iter"
	"strconv"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// follower reads the events of counter's command "emit", whose data is the same as their position.
type follower struct {
	t    *testing.T
	pull func() (client.Event, error, bool)
	next uint64
}

func follow(t *testing.T, c *client.Client, from uint64) *follower {
	pull, stop := iter.Pull2(c.Events(limited(t), from))
	t.Cleanup(stop)
	return &follower{t: t, pull: pull, next: from}
}

func (f *follower) expectThrough(last uint64) {
	f.t.Helper()
	for ; f.next <= last; f.next++ {
		if e, err, _ := f.pull(); err != nil || e.Position != f.next || e.Topic != "count" || string(e.Data) != strconv.FormatUint(f.next, 10) {
			f.t.Fatalf("in place of event %d came %+v, %v", f.next, e, err)
		}
	}
}

func (f *follower) expectEnd(want error) {
	f.t.Helper()
	if e, err, _ := f.pull(); !errors.Is(err, want) {
		f.t.Fatalf("got %+v, %v; want %v", e, err, want)
	}
	if e, err, more := f.pull(); more {
		f.t.Fatalf("after the error came %+v, %v", e, err)
	}
}

func lastError(ctx context.Context, c *client.Client, from uint64) (err error) {
	for _, err = range c.Events(ctx, from) { //nolint:revive // only the last value matters
	}
	return err
}

func TestEventsComeOnceAndInOrder(t *testing.T) {
	in := duobfttest.Start(t, counter, duobfttest.WithReplicas(5), duobfttest.WithClients("alice", "bob", "carol"),
		duobfttest.WithViewTimeout(300*time.Millisecond))
	alice := in.Client("alice")
	bob, carol := in.Client("bob", client.WithConnectionsOf(alice)), in.Client("carol")
	followers := []*follower{follow(t, alice, 1), follow(t, bob, 1), follow(t, bob, 2), follow(t, carol, 1)}
	var emitted uint64
	emit := func() {
		t.Helper()
		for range 3 {
			emitted++
			expect(t, alice, client.Hybrid, "emit", strconv.FormatUint(emitted, 10))
		}
		if next, err := bob.NextEvent(limited(t)); err != nil || next != emitted+1 {
			t.Fatalf("after event %d, the next is %d, %v", emitted, next, err)
		}
		for _, f := range followers {
			f.expectThrough(emitted)
		}
	}
	emit()
	if _, err := alice.Do(limited(t), []byte("emit and fail"), client.BFT); err == nil {
		t.Fatal("the command did not fail")
	}
	for i := range 5 {
		in.Stop(i)
	}
	for i := range 5 {
		in.Restart(i)
	}
	emit()
	must(t, change(t, in, alice, func(next *cluster.Config) { next.Replicas = next.Replicas[1:] }))
	emit()

	must(t, change(t, in, alice, revoke("carol")))
	followers[3].expectEnd(client.ErrNotAuthorized)
	if _, err := carol.Query(limited(t), nil, client.BFT); !errors.Is(err, client.ErrNotAuthorized) {
		t.Errorf("a revoked client's query gave %v", err)
	}
	followers = append(followers[:3], follow(t, bob, 1))
	emit()

	must(t, bob.Close())
	followers[1].expectEnd(client.ErrClosed)
	follow(t, bob, 1).expectEnd(client.ErrClosed)
	if _, err := bob.Query(limited(t), nil, client.BFT); !errors.Is(err, client.ErrClosed) {
		t.Errorf("a closed client's query gave %v", err)
	}
}

func TestWhereEventsStartAndEnd(t *testing.T) {
	c := duobfttest.Start(t, counter).Client("")
	expect(t, c, client.BFT, "emit", "1")

	first := make(chan client.Event, 1)
	go func() {
		for e, err := range c.Events(limited(t), 0) {
			if err != nil {
				t.Error(err)
			}
			first <- e
			return
		}
	}()
	eventually(t, "a loop from position 0 has an event", func() bool {
		_, err := c.Do(limited(t), []byte("emit"), client.BFT)
		must(t, err)
		return len(first) > 0
	})
	if e := <-first; e.Position < 2 {
		t.Errorf("a loop from position 0 began with %+v", e)
	}

	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(time.Millisecond, cancel)
	if err := lastError(ctx, c, 1<<40); !errors.Is(err, context.Canceled) {
		t.Errorf("a loop whose context ended gave %v", err)
	}
}
