package gateway

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvfeed"
	"github.com/duobft/duobft/internal/kvstore/kvop"
)

const (
	// The feed keeps its latest batches, up to these limits. A watcher that is further behind reads
	// from the store itself.
	feedBytes   = 16 << 20
	feedBatches = 4096
	// retryPause is the wait after a read of events has failed.
	retryPause = 500 * time.Millisecond
)

// keyRange is [start, end), where an empty end means no end.
type keyRange struct{ start, end string }

func (r keyRange) join(other keyRange) keyRange {
	if r.start = min(r.start, other.start); r.end != "" && (other.end == "" || other.end > r.end) {
		r.end = other.end
	}
	return r
}

func (r keyRange) holds(key string) bool { return kvop.Holds(r.start, r.end, key) }

// feedBatch is a batch with the memory that it takes. If missing is set, the feed does not have
// the events of its revisions.
type feedBatch struct {
	kvfeed.Batch
	size    int
	missing bool
}

// covers reports whether b has every event in r at its revisions.
func (b *feedBatch) covers(r keyRange) bool {
	keys := keyRange{b.Key, b.End}
	return !b.missing && keys.join(r) == keys
}

// concerns reports whether a watcher in r may need anything of b's revisions.
func (b *feedBatch) concerns(r keyRange) bool {
	return !b.covers(r) || slices.ContainsFunc(b.Events, func(e kvfeed.Event) bool { return r.holds(e.After.Key) })
}

// cursor is a stream's place in the feed. The feed's lock guards it.
type cursor struct {
	wake     chan struct{}
	watchers int
	// keys covers every range that the stream has watched since it last had no watcher.
	keys keyRange
	// next is the first revision that the stream has not taken. If the stream is up to date, the feed
	// moves next past a batch that does not concern keys, and wakes the stream only if it is eager.
	next  int64
	eager bool
}

// feed reads new events once for all watchers. It runs only while there are some, and never waits
// for one.
type feed struct {
	// start begins to fill the feed, until ctx ends.
	start func(ctx context.Context)

	mu      sync.Mutex
	cursors []*cursor
	stop    context.CancelFunc
	source  *kvfeed.Watcher
	// keys covers every range that has been watched since the feed was last idle.
	keys keyRange
	// next is the first revision that has not been read.
	next    int64
	batches []feedBatch
	size    int
}

// join adds a watcher, which has just seen the store at revision. It returns the first revision
// from which c holds for the watcher's keys.
func (f *feed) join(c *cursor, keys keyRange, revision int64) int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.cursors) == 0 {
		var ctx context.Context
		ctx, f.stop = context.WithCancel(context.Background())
		f.keys, f.next = keys, revision+1
		f.start(ctx)
	}
	if c.watchers++; c.watchers == 1 {
		c.keys, c.next, f.cursors = keys, f.next, append(f.cursors, c)
	}
	c.keys = c.keys.join(keys)
	if wider := f.keys.join(keys); wider != f.keys {
		if f.keys = wider; f.source != nil {
			f.source.SetRange(wider.start, wider.end)
		}
	}
	return c.next
}

func (f *feed) leave(c *cursor) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if c.watchers--; c.watchers > 0 {
		return
	}
	if f.cursors = slices.DeleteFunc(f.cursors, func(other *cursor) bool { return other == c }); len(f.cursors) == 0 {
		f.stop()
		f.source, f.batches, f.size = nil, nil, 0
	}
}

// position returns the first revision that the feed has not read.
func (f *feed) position() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.next
}

// take moves c past one batch, and returns it with From at c's old place. The batch has no
// revisions if c is up to date. A stream takes one at a time, because a stalled stream would
// otherwise keep them all in memory.
func (f *feed) take(c *cursor, eager bool) feedBatch {
	f.mu.Lock()
	defer f.mu.Unlock()
	b := f.at(c.next)
	b.From, c.next, c.eager = c.next, b.Next, eager
	return b
}

// find returns the batch that has a revision.
func (f *feed) find(revision int64) feedBatch {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.at(revision)
}

func (f *feed) at(revision int64) feedBatch {
	i, _ := slices.BinarySearchFunc(f.batches, revision, func(b feedBatch, revision int64) int { return cmp.Compare(b.Next-1, revision) })
	if i == len(f.batches) || f.batches[i].From > revision {
		return feedBatch{Batch: kvfeed.Batch{From: revision, Next: f.next}, missing: true}
	}
	return f.batches[i]
}

// advance moves the feed past b, unless the run that ctx belongs to has ended.
func (f *feed) advance(ctx context.Context, b feedBatch) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if ctx.Err() != nil || b.Next <= f.next {
		return
	}
	b.From, f.next = f.next, b.Next
	f.keep(b)
	for _, c := range f.cursors {
		if c.next == b.From && !c.eager && !b.concerns(c.keys) {
			c.next = b.Next
		} else {
			signal(c.wake)
		}
	}
}

func (f *feed) keep(b feedBatch) {
	if n := len(f.batches); n > 0 && len(b.Events) == 0 && !b.missing {
		if last := &f.batches[n-1]; !last.missing && last.Key == b.Key && last.End == b.End {
			last.Next = b.Next
			return
		}
	}
	for _, e := range b.Events {
		b.size += memoryOf(e.After) + memoryOf(e.Before)
	}
	f.batches, f.size = append(f.batches, b), f.size+b.size
	if f.size > feedBytes || len(f.batches) > feedBatches {
		for len(f.batches) > 1 && (f.size > feedBytes/2 || len(f.batches) > feedBatches/2) {
			f.batches, f.size = f.batches[1:], f.size-f.batches[0].size
		}
		f.batches = slices.Clone(f.batches) // frees the dropped batches
	}
}

// fill adds batches as the store makes them, until there is an error.
func (f *feed) fill(ctx context.Context, c kvcall.Cluster) error {
	f.mu.Lock()
	if ctx.Err() != nil {
		f.mu.Unlock()
		return ctx.Err()
	}
	source := kvfeed.Watch(c, kvop.Op{Kind: kvop.Changes, Key: f.keys.start, End: f.keys.end, Revision: f.next, Previous: true}, true)
	f.source = source
	f.mu.Unlock()
	defer source.Close()
	for {
		batch, err := source.Next(ctx)
		if err != nil {
			return err
		}
		f.advance(ctx, feedBatch{Batch: batch})
	}
}

func (g *Gateway) runFeed(ctx context.Context) {
	for {
		if errors.Is(withKind(g.feed.fill(ctx, g.options.Client)), kvop.ErrCompacted) {
			// Each watcher finds out for itself whether the store still has what it needs.
			if _, revision, err := g.runFinal(ctx, kvop.Op{Kind: kvop.Head}); err == nil {
				g.feed.advance(ctx, feedBatch{Batch: kvfeed.Batch{Next: revision + 1}, missing: true})
			}
		}
		select {
		case <-time.After(retryPause):
		case <-ctx.Done():
			return
		}
	}
}
