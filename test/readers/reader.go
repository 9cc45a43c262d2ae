// Package readers gives the tests of real processes one way to read and watch through each kind of reader:
// a client with no state, and etcd's API from a replica, an observer or a plain gateway.
//
// Start with [Reader]. A [Server] has etcd's API, and [Watchers] and [Subscriber] check what is pushed to them.
package readers

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

// ErrUnavailable says that a server is down, or could not reach the cluster in time. The caller may try again.
var ErrUnavailable = errors.New("unavailable")

// Levels are those that every cluster has.
var Levels = []client.Level{client.Hybrid, client.Strongest}

// Reader is one way to read the key-value store.
type Reader interface {
	fmt.Stringer
	// Get is linearizable.
	Get(ctx context.Context, key string, level client.Level) (kv.Entry, bool, error)
	// Watch passes on the changes to all keys from a revision, until it fails.
	Watch(ctx context.Context, from int64, deliver func(kv.Event)) error
}

// Stateless reads with a client of the cluster.
func Stateless(c *client.Client) Reader { return stateless{kv.New(c)} }

type stateless struct{ store *kv.Client }

func (stateless) String() string { return "a client with no state" }

func (s stateless) Get(ctx context.Context, key string, level client.Level) (kv.Entry, bool, error) {
	return s.store.At(level).Get(ctx, key)
}

func (s stateless) Watch(ctx context.Context, from int64, deliver func(kv.Event)) error {
	for event, err := range s.store.Watch(ctx, kv.Range{}, from) {
		if err != nil {
			return err
		}
		deliver(event)
	}
	return errors.New("the watch ended without an error")
}

// RequireNoBlocks reads a key that is present through each reader, at both levels, for some time. The cluster must make no block meanwhile,
// so nothing else may write. A read that a busy machine delays may go through the log, so the test fails only if every one of a few tries makes one.
func RequireNoBlocks(t testing.TB, c *client.Client, key string, duration time.Duration, readers ...Reader) {
	t.Helper()
	const tries = 5
	for try := 1; ; try++ {
		ctx, cancel := context.WithTimeout(t.Context(), proctest.Patience)
		before, reads := settledHeight(ctx, t, c), 0
		for end := time.Now().Add(duration); reads == 0 || time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
			for _, reader := range readers {
				for _, level := range Levels {
					if _, found, err := reader.Get(ctx, key, level); err != nil || !found {
						t.Fatalf("reading %q through %v: found = %t, %v", key, reader, found, err)
					}
					reads++
				}
			}
		}
		blocks := settledHeight(ctx, t, c) - before
		cancel()
		if t.Logf("%d reads and the idle watchers added %d blocks", reads, blocks); blocks == 0 {
			return
		} else if try == tries {
			t.Fatal("reads or idle watchers add blocks")
		}
	}
}

// settledHeight waits until every replica is at one height, at both levels.
func settledHeight(ctx context.Context, t testing.TB, c *client.Client) (height uint64) {
	t.Helper()
	proctest.Eventually(t, "the replicas to stop at one height", func() bool {
		status, err := c.Status(ctx)
		if err != nil {
			t.Fatal(err)
		}
		height = status.Replicas[0].FinalHeight
		for _, r := range status.Replicas {
			if !r.Reachable || r.FinalHeight != height || r.HybridHeight != height {
				return false
			}
		}
		return true
	})
	return height
}
