package kvfeed

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvop"
)

// A cluster that has not been upgraded has no events, and is polled. The pause grows while nothing changes.
const (
	shortestPause = 5 * time.Millisecond
	longestPause  = 250 * time.Millisecond
)

// followers has an entry for each client that has a Watcher. A client may have only a few
// subscriptions, so its Watchers share one, whoever opened them.
var followers = struct {
	sync.Mutex
	of map[kvcall.Cluster]*follower
}{of: map[kvcall.Cluster]*follower{}}

// follower learns of a cluster's new revisions, and tells the Watchers that they may concern. It
// never waits for a Watcher.
type follower struct {
	cluster kvcall.Cluster
	stop    context.CancelFunc

	mu       sync.Mutex
	watchers []*Watcher
	// revision is the last that the watchers have been told of.
	revision int64
	err      error
}

// join adds w to its client's follower, which it starts if there is none.
func join(c kvcall.Cluster, w *Watcher) {
	followers.Lock()
	defer followers.Unlock()
	f := followers.of[c]
	if f == nil {
		ctx, stop := context.WithCancel(context.Background())
		f = &follower{cluster: c, stop: stop}
		followers.of[c] = f
		go func() { f.fail(f.follow(ctx)) }()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	w.follower, f.watchers = f, append(f.watchers, w)
	w.concern(0, f.revision)
}

func (f *follower) leave(w *Watcher) {
	followers.Lock()
	defer followers.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.watchers = slices.DeleteFunc(f.watchers, func(other *Watcher) bool { return other == w }); len(f.watchers) == 0 {
		f.retire()
	}
}

func (f *follower) fail(err error) {
	followers.Lock()
	defer followers.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.retire()
	f.err = err
	for _, w := range f.watchers {
		w.signal()
	}
}

// retire stops f, so that a later Watcher gets a new follower. The lock on followers is held.
func (f *follower) retire() {
	f.stop()
	if followers.of[f.cluster] == f {
		delete(followers.of, f.cluster)
	}
}

// follow returns only with an error that waiting would not mend.
func (f *follower) follow(ctx context.Context) error {
	for pause := shortestPause; ; pause = min(2*pause, longestPause) {
		before := f.revision
		err := f.subscribe(ctx)
		if !errors.Is(err, client.ErrNotUpgraded) && !errors.Is(err, client.ErrEventsDropped) {
			return err
		}
		if f.revision > before {
			pause = shortestPause
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// subscribe announces the store's revision, and then each later one, until there is an error.
func (f *follower) subscribe(ctx context.Context) error {
	// The position is taken before the revision, so every later revision has its event after it.
	position, noEvents := f.cluster.NextEvent(ctx)
	if noEvents != nil && !errors.Is(noEvents, client.ErrNotUpgraded) {
		return noEvents
	}
	_, revision, err := kvcall.One(ctx, f.cluster, client.Strongest, kvop.Op{Kind: kvop.Head})
	if err != nil {
		return err
	}
	f.announce(kvop.Summary{First: revision + 1, Last: revision})
	if noEvents != nil {
		return noEvents
	}
	for e, err := range f.cluster.Events(ctx, position) {
		if err != nil {
			return err
		}
		if e.Topic != kvop.Topic {
			continue
		}
		if summary, err := kvop.DecodeSummary(e.Data); err == nil {
			f.announce(summary)
		}
	}
	return client.ErrClosed
}

// announce tells the watchers of the revisions up to s.Last. Nothing is known of those before
// s.First that have not been announced, so they may concern anyone.
func (f *follower) announce(s kvop.Summary) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if s.Last <= f.revision {
		return
	}
	gap := s.First > f.revision+1
	for _, w := range f.watchers {
		switch {
		case gap:
			w.concern(f.revision+1, s.Last)
		case s.MayTouch(w.op.Key, w.op.End):
			w.concern(s.First, s.Last)
		case w.eager:
			w.signal()
		}
	}
	f.revision = s.Last
}
