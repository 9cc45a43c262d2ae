package readers

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

// Subscriber follows the key-value store's events from the first, as a client with no state.
type Subscriber struct {
	t      testing.TB
	client *client.Client

	mu     sync.Mutex
	events []client.Event
}

// Subscribe starts a subscriber, which runs until the test ends and must never fail.
func Subscribe(t testing.TB, c *client.Client) *Subscriber {
	s := &Subscriber{t: t, client: c}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		for event, err := range c.Events(t.Context(), 1) {
			if err != nil {
				if t.Context().Err() == nil {
					t.Errorf("the subscription ended after %d events: %v", len(s.received()), err)
				}
				return
			}
			s.mu.Lock()
			s.events = append(s.events, event)
			s.mu.Unlock()
		}
	})
	return s
}

func (s *Subscriber) received() []client.Event {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.events
}

// Verify requires that the subscriber gets every event exactly once and in order. They must tell of the last of these changes,
// one each, as a cluster emits nothing before its upgrade. Verify returns their number. Nothing may write meanwhile.
func (s *Subscriber) Verify(changes []kv.Event) int {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), proctest.Patience)
	defer cancel()
	next, err := s.client.NextEvent(ctx)
	if err != nil {
		s.t.Fatal(err)
	}
	count := int(next - 1)
	proctest.Eventually(s.t, fmt.Sprint("the subscriber to get ", count, " events"), func() bool { return s.t.Failed() || len(s.received()) >= count })
	events := s.received()
	if len(events) != count || count == 0 || count > len(changes) {
		s.t.Fatalf("the subscriber got %d events of %d, for %d changes", len(events), count, len(changes))
	}
	for i, change := range changes[len(changes)-count:] {
		if event := events[i]; event.Position != uint64(i+1) || !tellsOf(event, change) {
			s.t.Fatalf("event %d is %+v, and its change is of %q at revision %d", i+1, event, change.Key, change.ModRevision)
		}
	}
	return count
}

func tellsOf(event client.Event, change kv.Event) bool {
	summary, err := kvop.DecodeSummary(event.Data)
	return err == nil && event.Topic == kvop.Topic && summary.First == change.ModRevision && summary.Last == change.ModRevision && summary.MayTouch(change.Key, change.Key+"\x00")
}
