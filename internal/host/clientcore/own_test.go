package clientcore

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// unsureNode is an own node that can never tell by itself that its state is fresh.
type unsureNode struct {
	hasState  bool
	receive   func([]wire.ToClient)
	restarted func()
	submitted chan wire.ToReplica
	// beforeView, if set, is called before a state is given.
	beforeView func()
}

func newUnsureNode(hasState bool) *unsureNode {
	return &unsureNode{hasState: hasState, submitted: make(chan wire.ToReplica, 1<<10)}
}

func (n *unsureNode) Attach(_ wire.Route, receive func([]wire.ToClient), restarted func()) {
	n.receive, n.restarted = receive, restarted
}

func (n *unsureNode) Submit(m wire.ToReplica) { n.submitted <- m }

func (n *unsureNode) View(_ context.Context, _ wire.Level, stale bool, use func(*state.View) error) error {
	if !stale || !n.hasState {
		return ErrUseLog
	}
	if n.beforeView != nil {
		n.beforeView()
	}
	return use(nil)
}

func (n *unsureNode) answer(r *wire.Request, outcome wire.Outcome) {
	n.receive([]wire.ToClient{&wire.Reply{Level: wire.Final, Session: r.Session, Results: []wire.Result{{Sequence: r.First, Outcome: outcome}}}})
	synctest.Wait()
}

// errViewed is what the function given to View returns. It must come back as it is.
var errViewed = errors.Join(errors.New("viewed"), ErrUseLog)

func (s *scripted) startView(ctx context.Context, stale bool) <-chan error {
	done := make(chan error, 1)
	go func() { done <- s.View(ctx, wire.Final, stale, func(*state.View) error { return errViewed }) }()
	return done
}

func TestOnlyTheOwnNodeEndsABarrier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := newUnsureNode(true)
		s := newScripted(t, Options{Node: node})
		if err := <-s.startView(t.Context(), true); !errors.Is(err, errViewed) || len(s.sent) > 0 {
			t.Fatalf("a stale view gave %v, after %d requests", err, len(s.sent))
		}
		done := s.startView(t.Context(), false)
		<-s.sent
		s.answer(<-s.sent, wire.Final, wire.OK, "") // the members answer once it is repeated
		if len(done) > 0 {
			t.Fatalf("the members' answer ended the barrier: %v", <-done)
		}
		node.answer(<-s.sent, wire.OK)
		if err := <-done; !errors.Is(err, errViewed) {
			t.Fatalf("got %v", err)
		}
	})
}

// A new core starts from final state, so it may lack what its predecessor had run before the barrier.
func TestABarrierDoesNotOutliveItsCore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := newUnsureNode(true)
		s := newScripted(t, Options{Node: node})
		node.beforeView = func() {
			node.beforeView = nil
			node.restarted()
		}
		done := s.startView(t.Context(), false)
		if node.answer(<-s.sent, wire.OK); len(done) > 0 {
			t.Fatalf("the new core's state was read after the old core's answer: %v", <-done)
		}
		node.answer(<-s.sent, wire.OK)
		if err := <-done; !errors.Is(err, errViewed) {
			t.Fatalf("got %v", err)
		}
	})
}

// Under the first rules the members cannot be muted, and may always be faster than the own node.
func TestBarrierWaitsForASlowerNodeUnderTheFirstRules(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := newUnsureNode(true)
		s := newScriptedUnder(t, cluster.FirstEngine, Options{Node: node})
		done := s.startView(t.Context(), false)
		barrier := <-s.sent
		s.answer(barrier, wire.Final, wire.Failed, "")
		time.Sleep(10 * time.Millisecond)
		node.answer(barrier, wire.Failed)
		if len(done) == 0 || !errors.Is(<-done, errViewed) {
			t.Fatal("the node's answer did not end the barrier")
		}
	})
}

func TestNodeWithoutState(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScripted(t, Options{Node: newUnsureNode(false)})
		if err := <-s.startView(t.Context(), true); !errors.Is(err, ErrNoState) {
			t.Errorf("a stale view gave %v", err)
		}
		done := s.startQuery(t.Context(), "stale", true)
		s.echo(<-s.asked)
		s.expectResult(done, "stale")

		done = s.startQuery(t.Context(), "fresh", false)
		<-s.sent
		s.answer(<-s.sent, wire.Final, wire.OK, "")
		s.echo(<-s.asked)
		s.expectResult(done, "fresh")

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if err := <-s.startView(ctx, false); !errors.Is(err, ErrOutcomeUnknown) || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a fresh view gave %v", err)
		}
	})
}

func TestOwnNodeGivesEventsAfterItRestarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := newUnsureNode(true)
		s := newScripted(t, Options{Node: node})
		topics := make(chan string, 1)
		go func() {
			_ = s.Events(t.Context(), 1, func(_ uint64, e wire.Event) bool {
				topics <- e.Topic
				return false
			})
		}()
		<-node.submitted
		before := time.Now()
		node.restarted()
		again := (<-node.submitted).(*wire.Subscribe)
		node.receive([]wire.ToClient{&wire.Events{ID: again.ID, From: 1, Events: []wire.Event{{Topic: "own"}}}})
		if topic := <-topics; topic != "own" || time.Since(before) != 0 {
			t.Errorf("got %q after %v", topic, time.Since(before))
		}
	})
}
