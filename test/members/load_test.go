//go:build members || released

package members

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

// write gives a new key the value 1.
type write func(ctx context.Context, key string) error

// load is a set of writers that run throughout a test. No write may fail.
type load struct {
	*rig
	client  *client.Client
	store   *kv.Client
	running context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	// acknowledged counts each writer's writes, and seen those that a reader has found.
	acknowledged, seen []atomic.Int64
	// These are set by read.
	readers  []*reader
	watchers *readers.Watchers
}

// reader reads beside the writers.
type reader struct {
	readers.Reader
	// rounds counts the times that it has read at both levels.
	rounds atomic.Int64
}

func loadKey(writer int, n int64) string { return fmt.Sprintf("load/%d/%d", writer, n) }

// load starts the given writers, and four more that share one client and write at both levels.
func (r *rig) load(writes ...write) *load {
	c, err := client.Open(r.path("client"))
	check(r.t, err)
	running, stop := context.WithCancel(context.Background())
	l := &load{rig: r, client: c, store: kv.New(c), running: running, stop: stop}
	for _, level := range []client.Level{client.Hybrid, client.BFT, client.Hybrid, client.BFT} {
		writes = append(writes, func(ctx context.Context, key string) error {
			_, err := l.store.At(level).Add(ctx, key, 1)
			return err
		})
	}
	l.acknowledged, l.seen = make([]atomic.Int64, len(writes)), make([]atomic.Int64, len(writes))
	for writer, write := range writes {
		l.workers.Go(func() {
			for n := int64(0); running.Err() == nil; n++ {
				ctx, cancel := context.WithTimeout(r.t.Context(), proctest.Patience)
				err := write(ctx, loadKey(writer, n))
				cancel()
				if err != nil {
					if r.t.Context().Err() == nil { // or the test has ended on another failure
						r.t.Errorf("write %d of writer %d: %v", n, writer, err)
					}
					return
				}
				l.acknowledged[writer].Add(1)
				time.Sleep(20 * time.Millisecond) // leaves time for the tests beside this one
			}
		})
	}
	r.t.Cleanup(func() {
		stop()
		l.workers.Wait()
		_ = c.Close()
	})
	l.progress()
	return l
}

// progress waits until each writer, and each reader, has had an answer to something that it began after the call.
func (l *load) progress() {
	l.t.Helper()
	for writer := range l.acknowledged {
		before := l.acknowledged[writer].Load()
		proctest.Eventually(l.t, "the writers to go on", func() bool { return l.t.Failed() || l.acknowledged[writer].Load() > before+1 })
	}
	for _, r := range l.readers {
		before := r.rounds.Load()
		proctest.Eventually(l.t, fmt.Sprint("reads through ", r), func() bool { return l.t.Failed() || r.rounds.Load() > before+1 })
	}
	if l.t.Failed() {
		l.t.FailNow()
	}
}

// finish requires that every acknowledged write ran exactly once, and that the members agree.
func (l *load) finish() {
	l.t.Helper()
	l.progress()
	l.stop()
	l.workers.Wait()
	l.t.Logf("%d writes", l.requireWrites(l.store, l.counts()))
	l.converge()
}

// counts returns how many writes of each writer have been acknowledged.
func (l *load) counts() (counts []int64) {
	for writer := range l.acknowledged {
		counts = append(counts, l.acknowledged[writer].Load())
	}
	return counts
}

// requireWrites requires that the counted writes ran exactly once in a store, and returns how many writes it has.
func (l *load) requireWrites(store *kv.Client, counts []int64) int {
	l.t.Helper()
	ctx, cancel := context.WithTimeout(l.t.Context(), proctest.Patience)
	defer cancel()
	stored := map[string]kv.Entry{}
	for entry, err := range store.List(ctx, kv.Prefix("load/")) {
		check(l.t, err)
		stored[entry.Key] = entry
	}
	for writer, count := range counts {
		for n := range count {
			key := loadKey(writer, n)
			if entry := stored[key]; string(entry.Value) != "1" || entry.Version != 1 {
				l.t.Fatalf("%s was acknowledged, and holds %q after %d writes", key, entry.Value, entry.Version)
			}
		}
	}
	return len(stored)
}
