package clientcore

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// push has f+1 members answer a subscription.
func (s *scripted) push(to *wire.Subscribe, events int, oldest uint64) {
	for from := range 2 {
		s.handler.Receive(from, []wire.ToClient{&wire.Events{ID: to.ID, From: to.From, Events: make([]wire.Event, events), Oldest: oldest}})
	}
	synctest.Wait()
}

func TestSlowReaderOfEventsIsSentNoMoreAndMayFallBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		positions, ended := make(chan uint64), make(chan error, 1)
		go func() {
			ended <- s.Events(t.Context(), 7, func(position uint64, _ wire.Event) bool {
				positions <- position
				return true
			})
		}()
		s.push(<-s.subscribed, 2, 0)
		s.push(<-s.subscribed, 1, 0) // fetched while the reader is busy with the first two
		if time.Sleep(time.Minute); len(s.subscribed) > 0 {
			t.Fatalf("more was asked for from %d on", (<-s.subscribed).From)
		}
		for want := uint64(7); want < 10; want++ {
			if got := <-positions; got != want {
				t.Fatalf("got event %d; want %d", got, want)
			}
		}
		s.push(<-s.subscribed, 0, 25)
		if err := <-ended; !errors.Is(err, ErrEventsDropped) || !strings.Contains(err.Error(), "event 10 is wanted, and the oldest that it has is 25") {
			t.Errorf("got %v", err)
		}
	})
}

func TestSubscriptionsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		for range caller.MaxSubscriptions - 1 {
			if _, err := s.subscribe(1); err != nil {
				t.Fatal(err)
			}
		}
		for range 2 { // the first gives its place back
			ctx, cancel := context.WithCancel(t.Context())
			ended := make(chan error)
			go func() { ended <- s.Events(ctx, 1, nil) }()
			synctest.Wait()
			if err := s.Events(ctx, 1, nil); err == nil || !strings.Contains(err.Error(), "4096") {
				t.Errorf("one over the limit gave %v", err)
			}
			if cancel(); !errors.Is(<-ended, context.Canceled) {
				t.Error("the last within the limit did not end with its context")
			}
		}
	})
}
