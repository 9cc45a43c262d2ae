package kv

import (
	"context"
	"fmt"
	"iter"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvfeed"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/internal/protocol/state"
)

// stage is a kvcall.Cluster of one state, whose events a test can hold up, drop and add to.
type stage struct {
	mu     sync.Mutex
	solo   *solo
	events []client.Event
	// Subscribers get the events up to released, unless they want one below oldest.
	released, oldest uint64
	changed          chan struct{}
	// refusal is the answer to every query, if it is set.
	refusal                          error
	commands, queries, subscriptions int
}

func newStage(t *testing.T, retention int64) *stage {
	return &stage{solo: soloKeeping(t, retention), changed: make(chan struct{})}
}

// with changes the stage, and waits until the watchers have done all that they can.
func (s *stage) with(change func()) {
	s.mu.Lock()
	change()
	close(s.changed)
	s.changed = make(chan struct{})
	s.mu.Unlock()
	synctest.Wait()
}

func (s *stage) emit(topic string, data []byte) {
	s.events = append(s.events, client.Event{Position: uint64(len(s.events) + 1), Topic: topic, Data: data})
}

// write puts a key, and holds up its event.
func (s *stage) write(key string) {
	s.solo.do(put(key, "value"))
	_, next, err := s.solo.state.KeptEvents()
	s.emit(kvop.Topic, s.solo.emitted(must(next, err) - 1)[0].Data)
}

func (s *stage) put(key string) {
	s.with(func() { s.write(key); s.released = uint64(len(s.events)) })
}

func (s *stage) Do(_ context.Context, command []byte, level client.Level) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.commands++; level == client.Stale {
		return nil, fmt.Errorf("a command at the level %v", level)
	}
	return s.solo.raw(command)
}

func (s *stage) Query(_ context.Context, query []byte, _ client.Level) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refusal != nil {
		return nil, s.refusal
	}
	s.queries++
	return s.solo.raw(query)
}

func (s *stage) NextEvent(context.Context) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return uint64(len(s.events) + 1), s.refusal
}

func (s *stage) Events(ctx context.Context, from uint64) iter.Seq2[client.Event, error] {
	return func(yield func(client.Event, error) bool) {
		s.mu.Lock()
		s.subscriptions++
		s.mu.Unlock()
		defer func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.subscriptions--
		}()
		for ctx.Err() == nil {
			s.mu.Lock()
			events, oldest, changed, refusal := s.events[:s.released], s.oldest, s.changed, s.refusal
			s.mu.Unlock()
			if from < oldest {
				refusal = client.ErrEventsDropped
			}
			if refusal != nil {
				yield(client.Event{}, refusal)
				return
			}
			for ; from <= uint64(len(events)); from++ {
				if !yield(events[from-1], nil) {
					return
				}
			}
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
		yield(client.Event{}, ctx.Err())
	}
}

// watch follows a prefix until the test ends. It returns a function that takes what has come so far.
func (s *stage) watch(t *testing.T, prefix string) (take func() string) {
	r, seen := Prefix(prefix), make(chan string, 100)
	w := kvfeed.Watch(s, kvop.Op{Kind: kvop.Changes, Key: r.Start, End: r.End, Revision: 1}, false)
	go func() {
		defer w.Close()
		for {
			batch, err := w.Next(t.Context())
			if err != nil {
				seen <- err.Error()
				return
			}
			for _, e := range batch.Events {
				seen <- e.After.Key
			}
		}
	}()
	synctest.Wait()
	return func() (all string) {
		for synctest.Wait(); len(seen) > 0; {
			all += <-seen + " "
		}
		return all
	}
}

func TestWatchersReadOnlyWhatConcernsThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStage(t, 10_000)
		a, b := s.watch(t, "a"), s.watch(t, "b")
		s.with(func() {
			expect(t, "subscriptions", s.subscriptions, 1)
			s.queries = 0
			s.emit("other", (&kvop.Summary{First: 2, Last: 1000, Low: "a", High: "z"}).Encode())
			s.emit(kvop.Topic, []byte("not a summary"))
		})
		for range 200 {
			s.put("noise")
		}
		time.Sleep(time.Hour)
		s.with(func() {
			expect(t, "calls while the keys were quiet", s.queries+s.commands, 0)
			expect(t, "the history has moved on", s.solo.ok(kvop.Op{Kind: kvop.Head}).Revision > 100, true)
		})
		s.put("a1")
		s.put("a2")
		expect(t, "changes", []string{a(), b()}, []string{"a1 a2 ", ""})
		s.with(func() { expect(t, "queries", s.queries, 2) })
	})
}

func TestASlowWatcherOfQuietKeysKeepsItsPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStage(t, 10_000)
		s.put("noise")
		w := kvfeed.Watch(s, kvop.Op{Kind: kvop.Changes, Key: "a", End: "b", Revision: 3}, false)
		synctest.Wait()
		for range 200 {
			s.put("noise")
		}
		s.put("a")
		expect(t, "the change", must(w.Next(t.Context())).Events[0].After.Key, "a")
		w.Close()
		synctest.Wait()
		expect(t, "subscriptions after the last watcher", s.subscriptions, 0)
	})
}

func TestTheHistoryDecidesWhenEventsAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStage(t, 10_000)
		a := s.watch(t, "a")
		drop := func(key string, noise int) {
			s.with(func() {
				s.write(key)
				for range noise {
					s.write("noise")
				}
				s.oldest = uint64(len(s.events) + 1)
			})
			time.Sleep(time.Second)
		}
		drop("a1", 3)
		s.put("a2")
		expect(t, "changes that the history has", a(), "a1 a2 ")
		drop("a3", 200)
		expectError(t, withKind(&client.AppError{Message: a()}), ErrCompacted)
	})
}

func TestWatchersPollUntilTheUpgrade(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStage(t, retention)
		s.refusal = client.ErrNotUpgraded
		a := s.watch(t, "a")
		time.Sleep(time.Minute)
		s.with(func() { s.solo.do(put("a1", "")) })
		time.Sleep(250 * time.Millisecond)
		expect(t, "a polled change", a(), "a1 ")
		s.with(func() { s.solo.do(put("a2", "")); s.refusal = nil })
		time.Sleep(250 * time.Millisecond)
		s.with(func() { s.commands = 0 })
		s.put("a3")
		expect(t, "changes around the upgrade", a(), "a2 a3 ")
		time.Sleep(time.Minute)
		s.with(func() {
			expect(t, "commands after the upgrade", s.commands, 0)
			s.refusal = client.ErrClosed
		})
		expect(t, "the end", a(), client.ErrClosed.Error()+" ")
	})
}

func TestReadsUseTheLogOnlyIfAQueryCannotServe(t *testing.T) {
	for refusal, commands := range map[error]int{
		nil: 0, client.ErrOutcomeUnknown: 0, &client.AppError{Message: "no"}: 0,
		client.ErrNotUpgraded: 1, client.ErrTooLarge: 1, &client.AppError{Message: state.ErrReadOnly.Error()}: 1,
	} {
		s := newStage(t, retention)
		s.refusal = refusal
		_, _, err := kvcall.One(t.Context(), s, client.Stale, kvop.Op{Kind: kvop.Get, Key: "k"})
		expect(t, fmt.Sprint("after ", refusal), []any{s.commands, err == nil}, []any{commands, refusal == nil || commands > 0})
	}
	s := newStage(t, retention)
	nested := kvop.Op{Kind: kvop.Nested, Txn: &kvop.Txn{Else: []kvop.Op{{Kind: kvop.Delete, Key: "k"}}}}
	must(kvcall.Run(t.Context(), s, client.BFT, kvop.Txn{Else: []kvop.Op{nested}}))
	expect(t, "a write in a branch that does not run", []int{s.commands, s.queries}, []int{1, 0})
}
