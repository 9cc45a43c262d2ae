package gateway

import (
	"context"
	"sync"

	"github.com/duobft/duobft/internal/kvstore/kvfeed"
	"github.com/duobft/duobft/internal/kvstore/kvop"
)

const (
	// maxCounts is how many counts are kept. A client that reads in pages needs only the last two.
	maxCounts = 1024
	// A count is carried over at most maxCountAge revisions. After more, counting again may be cheaper.
	maxCountAge = 8192
)

// countKey names the keys from start to end. Hybrid counts are kept apart, because a broken USIG can
// undo the revisions that they belong to.
type countKey struct {
	keyRange
	hybrid bool
}

type count struct{ keys, revision int64 }

// counts remembers how many keys follow the latest pages that clients were sent. etcd's answer
// counts the whole range whatever the limit, so each page would otherwise scan all the rest.
type counts struct {
	mu    sync.Mutex
	known map[countKey]count
	// order is a ring of the keys in known, and oldest is the place of the first to go.
	order  [maxCounts]countKey
	oldest int
}

func (c *counts) get(key countKey) (count, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n, found := c.known[key]
	return n, found
}

func (c *counts) set(key countKey, n count) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, found := c.known[key]; !found {
		delete(c.known, c.order[c.oldest])
		c.order[c.oldest], c.oldest = key, (c.oldest+1)%maxCounts
	}
	c.known[key] = n
}

// remember notes the counts for the page after one that ends with the key last, which rest keys
// follow. Clients start that page just after last, or at it.
func (c *counts) remember(key countKey, last string, rest count) {
	key.start = last + "\x00"
	c.set(key, rest)
	key.start = last
	c.set(key, count{rest.keys + 1, rest.revision})
}

// at returns the number of keys at a revision, if it can be had without a scan. A count from a
// slightly earlier revision is corrected by the changes since.
func (c *counts) at(ctx context.Context, run runner, key countKey, revision int64) (int64, bool) {
	n, found := c.get(key)
	if !found || n.revision > revision || revision-n.revision > maxCountAge {
		return 0, false
	}
	if n.revision == revision {
		return n.keys, true
	}
	changes := kvop.Op{Kind: kvop.Changes, Key: key.start, End: key.end, Revision: n.revision + 1, KeysOnly: true, Previous: true}
	for changes.Revision <= revision {
		batch, err := kvfeed.Read(ctx, run.one, changes)
		if err != nil || batch.Next <= batch.From {
			return 0, false
		}
		for _, e := range batch.Events {
			if e.After.ModRevision <= revision {
				n.keys += min(e.After.Version, 1) - min(e.Before.Version, 1)
			}
		}
		changes.Revision = batch.Next
	}
	return n.keys, true
}
