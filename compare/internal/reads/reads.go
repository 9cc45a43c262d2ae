// Package reads has the loads that read and watch. Each checks every answer, and fails on a wrong one.
// [Mix] runs on any [Store], and the others use etcd's API.
package reads

import (
	"bytes"
	"context"
	"fmt"
	"strconv"
	"sync/atomic"

	"github.com/duobft/duobft/internal/ops/bench"
)

// Store is a client of a key-value store with revisions.
type Store interface {
	Put(ctx context.Context, w bench.Write) (revision int64, err error)
	// Get is linearizable. It returns the revision of the key's last write, which is 0 for an absent key.
	Get(ctx context.Context, w bench.Write) (value []byte, revision int64, err error)
}

// Mix runs a load of reads and writes on load.Keys keys. Each read must return
// a value of its own key, no older than any that was written or read before it began.
func Mix(ctx context.Context, store Store, load bench.Load) (bench.Result, error) {
	newest := make([]atomic.Int64, load.Keys)
	newestOf := func(key []byte) *atomic.Int64 {
		n, _ := strconv.Atoi(string(key[len(bench.KeyPrefix):])) // bench numbers its keys
		return &newest[n]
	}
	result := bench.Drive(ctx, load, bench.Driver{
		Write: func(ctx context.Context, w bench.Write) error {
			label(w.Value, w.Key)
			revision, err := store.Put(ctx, w)
			raise(newestOf(w.Key), revision)
			return err
		},
		Read: func(ctx context.Context, w bench.Write) error {
			known := newestOf(w.Key)
			least := known.Load()
			value, revision, err := store.Get(ctx, w)
			if err != nil {
				return err
			} else if revision < least {
				return fmt.Errorf("a read of %s is stale: it has revision %d, after %d was seen", w.Key, revision, least)
			}
			raise(known, revision)
			return checkValue(value, w.Key, load.Size)
		},
	})
	if result.Errors > 0 {
		return result, fmt.Errorf("%d operations failed, the first with: %w", result.Errors, result.FirstError)
	} else if ctx.Err() == nil && result.Reads.BFT.Count+result.Reads.Hybrid.Count == 0 {
		return result, fmt.Errorf("no read was made in %v: lengthen the run", load.Duration)
	}
	return result, ctx.Err()
}

func raise(highest *atomic.Int64, to int64) {
	for old := highest.Load(); old < to && !highest.CompareAndSwap(old, to); {
		old = highest.Load()
	}
}

// label starts a value with its key and a zero byte, so that no other key's value can pass for it.
func label(value, key []byte) { value[copy(value, key)] = 0 }

func checkValue(value, key []byte, size int) error {
	if len(value) != size || !bytes.HasPrefix(value, key) || value[len(key)] != 0 {
		return fmt.Errorf("%s has a value that was not written to it: %d bytes that start %.24q", key, len(value), value)
	}
	return nil
}
