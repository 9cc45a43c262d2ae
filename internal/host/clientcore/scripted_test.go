package clientcore

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// scripted is a client whose replicas are played by the test, so that they can
// say what no correct cluster would.
type scripted struct {
	*Client
	t       *testing.T
	handler *linkHandler
	// These hold what is sent to replica 0, which is the primary.
	sent       chan *wire.Request
	asked      chan *wire.Query
	subscribed chan *wire.Subscribe
}

func newScripted(t *testing.T, options Options) *scripted {
	return newScriptedUnder(t, cluster.NewestEngine, options)
}

func newScriptedUnder(t *testing.T, engine int, options Options) *scripted {
	config := &cluster.Config{
		Rules:    cluster.Rules{Engine: engine, Version: 1},
		Settings: cluster.Settings{Faults: 1, Protocol: cluster.DuoBFT, Chains: 1, Sessions: 100},
		Replicas: []cluster.Replica{{ID: 0, Address: "a"}, {ID: 1, Address: "b"}, {ID: 5, Address: "c"}, {ID: 6, Address: "d"}},
	}
	c := newClient(&clusterdir.Client{Config: config}, options)
	s := &scripted{
		Client: c, t: t, handler: (*linkHandler)(c),
		sent: make(chan *wire.Request, 1<<16), asked: make(chan *wire.Query, 1<<10), subscribed: make(chan *wire.Subscribe, 1<<14),
	}
	s.handler.follow(config, "alice", func(replica int, m wire.ToReplica) {
		if replica != 0 {
			return
		}
		switch m := m.(type) {
		case *wire.Request:
			s.sent <- m
		case *wire.Query:
			s.asked <- m
		case *wire.Subscribe:
			s.subscribed <- m
		}
	})
	go c.loop()
	t.Cleanup(c.stop)
	for i := range config.Replicas {
		s.handler.Connected(i)
		s.handler.Receive(i, []wire.ToClient{&wire.Notice{Views: []uint64{0}}})
	}
	return s
}

func (s *scripted) answer(r *wire.Request, level wire.Level, outcome wire.Outcome, value string) {
	reply := &wire.Reply{Level: level, Session: r.Session}
	for i := range r.Commands {
		reply.Results = append(reply.Results, wire.Result{Sequence: r.First + uint64(i), Outcome: outcome, Value: []byte(value)})
	}
	for from := range 2 {
		s.handler.Receive(from, []wire.ToClient{reply})
	}
	synctest.Wait()
}

func (s *scripted) start(ctx context.Context) (*Call, *wire.Request) {
	s.t.Helper()
	call, err := s.Submit(ctx, []byte("command"))
	if err != nil {
		s.t.Fatal(err)
	}
	return call, <-s.sent
}

func (s *scripted) expect(call *Call, level wire.Level, want string) {
	s.t.Helper()
	if got, err := call.Wait(s.t.Context(), level); err != nil || string(got) != want {
		s.t.Fatalf("at %v got %q, %v; want %q", level, got, err, want)
	}
}

func (s *scripted) expectResends(want bool) {
	s.t.Helper()
	synctest.Wait()
	before := len(s.sent)
	time.Sleep(time.Minute)
	if got := len(s.sent) > before; got != want {
		s.t.Fatalf("resending is %v", got)
	}
}

// undoneError stands in for the public package's type.
type undoneError struct {
	Command       []byte
	Hybrid, Final Result
}

func (*undoneError) Error() string { return "undone" }

func reportUndone(told chan<- *undoneError) Options {
	return Options{Undone: func(command []byte, hybrid, final Result) error {
		err := &undoneError{Command: command, Hybrid: hybrid, Final: final}
		told <- err
		return err
	}}
}

func TestUndoneAnswerIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		told := make(chan *undoneError, 4)
		s := newScripted(t, reportUndone(told))
		call, r := s.start(t.Context())
		s.answer(r, wire.Hybrid, wire.OK, "paid")
		s.expect(call, wire.Hybrid, "paid")
		s.answer(r, wire.Final, wire.Failed, "overdraft")
		_, err := call.Wait(t.Context(), wire.Final)
		undone, ok := errors.AsType[*undoneError](err)
		if !ok || undone != <-told || string(undone.Command) != "command" ||
			string(undone.Hybrid.Value) != "paid" || undone.Final.Err.Error() != "overdraft" {
			t.Fatalf("got %#v", err)
		}

		// An answer that nobody saw is simply replaced.
		call, r = s.start(t.Context())
		s.answer(r, wire.Hybrid, wire.OK, "old")
		s.answer(r, wire.Final, wire.OK, "new")
		s.expect(call, wire.Hybrid, "new")
		s.expect(call, wire.Final, "new")
		if len(told) != 0 {
			t.Error("told of an answer that was never returned")
		}
	})
}

func TestHybridDoIsFollowedToFinality(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		told := make(chan *undoneError, 1)
		s := newScripted(t, reportUndone(told))
		ctx, cancel := context.WithCancel(t.Context())
		go func() {
			defer cancel()
			if got, err := s.Do(ctx, nil, wire.Hybrid); err != nil || string(got) != "old" {
				t.Errorf("got %q, %v", got, err)
			}
		}()
		r := <-s.sent
		s.answer(r, wire.Hybrid, wire.OK, "old")
		<-ctx.Done()
		s.expectResends(true)
		s.answer(r, wire.Final, wire.OK, "new")
		if got := (<-told).Final.Value; string(got) != "new" {
			t.Errorf("the final result is %q", got)
		}
		s.expectResends(false)
	})
}

func TestWhichContextAbandons(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		s.handler.Disconnected(2, errors.New("refused"))
		short, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		_, err := s.Do(short, nil, wire.Final)
		if !errors.Is(err, ErrOutcomeUnknown) || !errors.Is(err, context.DeadlineExceeded) ||
			!strings.HasSuffix(err.Error(), "unreachable: replica 5 at c") {
			t.Errorf("a timeout gave %v", err)
		}
		<-s.sent
		if _, err := s.Do(short, nil, wire.Final); errors.Is(err, ErrOutcomeUnknown) || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a command never sent gave %v", err)
		}

		ctx, cancel := context.WithCancel(t.Context())
		call, _ := s.start(ctx)
		cancel()
		if _, err := call.Wait(t.Context(), wire.Hybrid); !errors.Is(err, ErrOutcomeUnknown) || !errors.Is(err, context.Canceled) {
			t.Errorf("an abandoned call gave %v", err)
		}
		s.expectResends(false)

		ctx, cancel = context.WithCancel(t.Context())
		call, r := s.start(ctx)
		if _, err := call.Wait(short, wire.Hybrid); !errors.Is(err, ErrOutcomeUnknown) {
			t.Errorf("a wait cut short gave %v", err)
		}
		s.answer(r, wire.Hybrid, wire.OK, "x")
		cancel()
		s.answer(r, wire.Final, wire.OK, "x")
		s.expect(call, wire.Final, "x")
	})
}

func TestOutcomesBecomeErrors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		for outcome, want := range map[wire.Outcome]error{
			wire.Expired: ErrExpired, wire.Forgotten: ErrResultForgotten, wire.Denied: ErrNotAuthorized,
		} {
			call, r := s.start(t.Context())
			s.answer(r, wire.Final, outcome, "")
			if _, err := call.Wait(t.Context(), wire.Final); !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		}
		if _, err := s.Do(t.Context(), make([]byte, wire.MaxCommand+1), wire.Final); !errors.Is(err, ErrTooLarge) {
			t.Errorf("an oversized command gave %v", err)
		}
	})
}

func TestRefusalNeedsWitnessesAndCanPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		s.handler.Disconnected(3, transport.ErrWrongCluster)
		call, _ := s.start(t.Context())
		s.handler.Disconnected(2, transport.ErrWrongCluster)
		if _, err := call.Wait(t.Context(), wire.Final); !errors.Is(err, ErrNotAuthorized) || !errors.Is(err, ErrOutcomeUnknown) {
			t.Errorf("a command in flight gave %v", err)
		}
		if _, err := s.Submit(t.Context(), nil); !errors.Is(err, ErrNotAuthorized) || errors.Is(err, ErrOutcomeUnknown) {
			t.Errorf("a new command gave %v", err)
		}
		s.handler.Connected(2)
		s.start(t.Context())
	})
}

func TestFollowingEndsTheAlarmAndMayEndTheClient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		_, r := s.start(t.Context())
		for from := range 2 {
			s.handler.Receive(from, []wire.ToClient{&wire.Reply{
				Level: wire.Final, Session: r.Session, Alarm: true, Results: []wire.Result{{Outcome: wire.OK}},
			}})
		}
		call, _ := s.start(t.Context())
		if !s.Alarm() {
			t.Fatal("f+1 replicas raised no alarm")
		}
		s.handler.follow(s.identity.Config.Draft(0), "alice", func(int, wire.ToReplica) {})
		if s.Alarm() {
			t.Error("the alarm outlived the change, with no evidence for it")
		}
		s.handler.reject(ErrNotAuthorized)
		if _, err := call.Wait(t.Context(), wire.Final); !errors.Is(err, ErrNotAuthorized) || !errors.Is(err, ErrOutcomeUnknown) {
			t.Errorf("a revoked client's command in flight gave %v", err)
		}
	})
}

func TestCommandsQueueForAFullWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		var callers sync.WaitGroup
		const commands = wire.SessionWindow + 100
		for range commands {
			callers.Go(func() {
				if _, err := s.Do(t.Context(), nil, wire.Final); err != nil {
					t.Error(err)
				}
			})
		}
		synctest.Wait()
		short, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := s.Submit(short, nil); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("with no room, Submit gave %v", err)
		}
		for answered := 0; answered < commands; {
			r := <-s.sent
			s.answer(r, wire.Final, wire.OK, "")
			answered += len(r.Commands)
		}
		callers.Wait()
	})
}

func TestSigningWaitsForAnsweredGoroutines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{})
		call, _ := s.start(t.Context())
		synctest.Wait()
		// A goroutine that has been answered, and that the scheduler is slow to run.
		slow := &answer{settled: true, ready: make(chan struct{})}
		s.mu.Lock()
		s.waking++
		s.mu.Unlock()
		for range 100 {
			if _, err := s.Submit(t.Context(), nil); err != nil {
				t.Fatal(err)
			}
			synctest.Wait()
		}
		close(slow.ready)
		s.mu.Lock()
		s.await(t.Context(), slow)
		s.mu.Unlock()
		before := time.Now()
		if r := <-s.sent; r.First != call.sequence+1 || len(r.Commands) != 100 || time.Since(before) != 0 {
			t.Errorf("the next request has %d commands, after %v", len(r.Commands), time.Since(before))
		}
	})
}
