package clientcore

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// startQuery returns once the query has been submitted.
func (s *scripted) startQuery(ctx context.Context, text string, stale bool) <-chan Result {
	done := make(chan Result, 1)
	go func() {
		value, err := s.Query(ctx, []byte(text), wire.Final, stale)
		done <- Result{value, err}
	}()
	synctest.Wait()
	return done
}

// echo has every member answer each query with its own text.
func (s *scripted) echo(q *wire.Query) {
	reply := &wire.QueryReply{Position: wire.Position{Nonce: q.Probe.Nonce, Chains: make([]wire.Place, 1)}, Tips: make([]wire.Ref, 1)}
	for _, body := range q.Bodies {
		reply.Results = append(reply.Results, wire.Result{Outcome: wire.OK, Value: body[1:]})
	}
	for from := range 4 {
		s.handler.Receive(from, []wire.ToClient{reply})
	}
}

func (s *scripted) expectResult(done <-chan Result, want string) {
	s.t.Helper()
	if r := <-done; r.Err != nil || string(r.Value) != want {
		s.t.Fatalf("got %q, %v; want %q", r.Value, r.Err, want)
	}
}

func TestLoneQueryNeedsNoLoop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		synctest.Wait()
		s.closing <- struct{}{} // ends the loop, and leaves the client open
		done := s.startQuery(t.Context(), "alone", false)
		s.echo(<-s.asked)
		s.expectResult(done, "alone")
	})
}

func TestQueriesWaitForAnsweredGoroutines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		synctest.Wait()
		// A goroutine that has been answered, and that the scheduler is slow to run.
		slow := &answer{settled: true, ready: make(chan struct{})}
		s.mu.Lock()
		s.waking++
		s.mu.Unlock()
		var results []<-chan Result
		for i := range 100 {
			results = append(results, s.startQuery(t.Context(), strings.Repeat("a", i), false))
		}
		close(slow.ready)
		s.mu.Lock()
		s.await(t.Context(), slow)
		s.mu.Unlock()
		before := time.Now()
		q := <-s.asked
		if len(q.Bodies) != 100 || time.Since(before) != 0 {
			t.Fatalf("the next message has %d queries, after %v", len(q.Bodies), time.Since(before))
		}
		s.echo(q)
		for i, done := range results {
			s.expectResult(done, strings.Repeat("a", i))
		}
	})
}

func TestUnansweredQuery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		err := (<-s.startQuery(ctx, "", false)).Err
		if !errors.Is(err, ErrOutcomeUnknown) || !errors.Is(err, context.DeadlineExceeded) ||
			err.Error() != "no quorum answered the read (context deadline exceeded); every replica is reachable" {
			t.Errorf("got %v", err)
		}
		if len(s.asked) < 2 || len(s.sent) == 0 {
			t.Errorf("it was sent %d times, and %d times through the log", len(s.asked), len(s.sent))
		}
		s.expectResends(false)
		if err := (<-s.startQuery(ctx, "", false)).Err; !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, ErrOutcomeUnknown) {
			t.Errorf("a query whose context had ended gave %v", err)
		}

		done := s.startQuery(t.Context(), "", false)
		s.handler.reject(ErrNotAuthorized)
		if err := (<-done).Err; !errors.Is(err, ErrNotAuthorized) || errors.Is(err, ErrOutcomeUnknown) {
			t.Errorf("a query whose key was revoked gave %v", err)
		}
	})
}
