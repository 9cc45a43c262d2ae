package caller

import (
	"fmt"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// events are for subscription 1, and each is written as "topic" or "topic:data".
func events(from uint64, texts ...string) *wire.Events {
	m := &wire.Events{ID: 1, From: from}
	for _, text := range texts {
		topic, data, _ := strings.Cut(text, ":")
		m.Events = append(m.Events, wire.Event{Topic: topic, Data: []byte(data)})
	}
	return m
}

func dropped(from, oldest uint64) *wire.Events {
	return &wire.Events{ID: 1, From: from, Oldest: oldest}
}

func (r *rig) expectPoll(want string) {
	r.t.Helper()
	batch := r.Poll(1)
	got := fmt.Sprint(batch.From, ":")
	for _, e := range batch.Events {
		got += " " + e.Topic + string(e.Data)
	}
	if got += flag(batch.Oldest > 0, fmt.Sprint(" oldest ", batch.Oldest)) + flag(batch.TooOld, " too old"); got != want {
		r.t.Fatalf("polled %q, want %q", got, want)
	}
}

func subscribed(t *testing.T) *rig {
	r := readyRig(t, upgraded)
	r.Subscribe(5)
	r.expect("from 5>0123")
	return r
}

func TestAnEventNeedsWitnessesAndNoneCanBeHidden(t *testing.T) {
	r := subscribed(t)
	r.Receive(0, events(5, "b", "c"))
	r.Receive(1, events(5, "a:1", "b", "c"))
	r.Receive(1, events(5, "a:1", "b", "c"))
	r.Receive(2, events(6, "a:1"))
	r.Receive(3, events(5, "a:2"))
	r.expectPoll("5:")
	r.expect("")
	r.Receive(2, events(5, "a:1", "b"))
	r.expect("ready 1")
	r.expectPoll("5: a1 b")
	r.expect("from 7>023")

	r.Receive(3, events(2, "w", "x")) // a late answer
	r.expect("from 7>3")
	r.Receive(3, events(5, "a:1", "b", "c", "d"))
	r.expectPoll("7: c")
	r.expect("from 8>1, ready 1")
}

func TestAWitnessMustAgreeOnTheTopicToo(t *testing.T) {
	r := subscribed(t)
	r.Receive(0, events(5, "a:1"))
	r.Receive(1, events(5, "b:1"))
	r.expect("")
}

func TestASlowSubscriberIsAskedForNothingMore(t *testing.T) {
	r := subscribed(t)
	r.agree(events(5, "a"))
	r.expect("ready 1")
	r.Receive(2, events(5, "a", "b"))
	r.Receive(3, events(5, "a", "b"))
	r.advance(renewal)
	r.expect("")
	r.expectPoll("5: a b")
	r.expect("from 7>0123")
}

func TestDroppedEventsNeedWitnessesToo(t *testing.T) {
	r := subscribed(t)
	r.agree(dropped(1, 5)) // late answers
	r.expect("from 5>01")
	r.Receive(0, dropped(5, 1000))
	r.expect("")
	r.Receive(1, dropped(5, 9))
	r.expect("ready 1")
	r.expectPoll("5: oldest 9")

	// Events that have been agreed come first.
	r = subscribed(t)
	r.agree(events(5, "a"))
	r.Receive(2, dropped(5, 9))
	r.Receive(3, dropped(5, 9))
	r.expectPoll("5: a")
	r.expect("from 6>01, ready 1")
	r.Receive(0, dropped(6, 9))
	r.expectPoll("6: oldest 9")
}

func TestSubscriptionsAreRenewedUntilTheyEnd(t *testing.T) {
	r := subscribed(t)
	r.advance(renewal - 1)
	r.expect("")
	for range 2 {
		r.advance(min(r.NextTick()-r.now, renewal))
		r.expect("from 5>0123")
	}
	r.Connected(2)
	r.expect("from 5>2")

	r.Subscribe(8)
	r.Unsubscribe(1)
	r.agree(events(5, "a"))
	r.expectPoll("0:")
	r.expect("from 8>0123")
	r.advance(renewal)
	r.expect("from 8>0123")
	r.Unsubscribe(2)
	if r.advance(renewal); r.NextTick() != Never {
		t.Error("a timer is left")
	}
}

func TestSubscriptionsAreBounded(t *testing.T) {
	r := newRig(t)
	for i := range MaxSubscriptions + 1 {
		if _, ok := r.Subscribe(1); ok != (i < MaxSubscriptions) {
			t.Fatalf("subscription %d: %v", i, ok)
		}
	}
}

func TestWordsFromTwoConfigurationsAreNotCountedTogether(t *testing.T) {
	r := subscribed(t)
	r.Receive(0, events(5, "lie"))
	next := r.Config.Draft(0)
	twoFaults(next)
	r.Follow(next)
	r.Connected(6)
	r.Receive(5, events(5, "lie"))
	r.Receive(6, events(5, "lie"))
	r.expectPoll("5:")
	r.expect("from 5>6")
}

func TestTheFirstEngineIsSentNoSubscription(t *testing.T) {
	r := newRig(t)
	r.Subscribe(5)
	r.expect("")
	for from := range 4 {
		r.notice(from, 0, 0)
	}
	r.expect("ready 1")
	r.expect("")
	next := r.Config.Draft(0)
	upgraded(next)
	r.Follow(next)
	r.Connected(0)
	r.expect("")
	r.expectPoll("5: too old")
	r.expect("from 5>0")
}
