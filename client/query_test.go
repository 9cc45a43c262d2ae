package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func expectQuery(t *testing.T, c *client.Client, level client.Level, query, want string) {
	t.Helper()
	if got, err := c.Query(limited(t), []byte(query), level); err != nil || string(got) != want {
		t.Fatalf("the query %q at %v gave %q, %v; want %q", query, level, got, err, want)
	}
}

// expectFresh checks that a query at each level sees the command that was answered just before it.
func expectFresh(t *testing.T, writer, reader *client.Client, levels ...client.Level) {
	t.Helper()
	for _, written := range levels {
		for _, read := range levels {
			count, err := writer.Do(limited(t), []byte("add"), written)
			must(t, err)
			expectQuery(t, reader, read, "count", string(count))
		}
	}
}

func TestQueries(t *testing.T) {
	in := duobfttest.Start(t, counter, duobfttest.WithClients("alice", "bob"))
	alice := in.Client("alice")
	bob := in.Client("bob", client.WithConnectionsOf(alice))
	expectQuery(t, bob, client.BFT, "count", "")
	expectFresh(t, alice, bob, client.Hybrid, client.BFT)

	awaitAgreement(t, alice)
	height := func() uint64 {
		status, err := alice.Status(limited(t))
		must(t, err)
		return status.Replicas[0].HybridHeight
	}
	before := height()
	for _, level := range []client.Level{client.Strongest, client.Hybrid, client.BFT, client.Stale} {
		expectQuery(t, alice, level, "who", "alice")
		expectQuery(t, bob, level, "who", "bob")
		_, err := alice.Query(limited(t), []byte("add"), level)
		if refusal, ok := errors.AsType[*client.AppError](err); !ok || !strings.Contains(refusal.Message, "write") {
			t.Errorf("a query that writes gave %v at %v", err, level)
		}
		expectQuery(t, alice, level, "count", "4")
	}
	if after := height(); after != before {
		t.Errorf("queries took the log from height %d to %d", before, after)
	}

	largest := bytes.Repeat([]byte{7}, wire.MaxQuery-1)
	if got, err := alice.Query(limited(t), largest, client.BFT); err != nil || !bytes.Equal(got, largest) {
		t.Errorf("the largest query gave %d bytes, %v", len(got), err)
	}
	if _, err := alice.Query(limited(t), append(largest, 7), client.BFT); !errors.Is(err, client.ErrTooLarge) {
		t.Errorf("a query over the limit gave %v", err)
	}
	if _, err := alice.Query(limited(t), nil, client.Level(7)); err == nil {
		t.Error("Query took an unknown level")
	}
	if _, err := alice.Do(limited(t), nil, client.Stale); err == nil {
		t.Error("Do took the stale level")
	}

	// There are more of these than the client has room for.
	var readers sync.WaitGroup
	ctx := limited(t)
	for i := range caller.MaxQueries + 500 {
		readers.Go(func() {
			got, err := bob.Query(ctx, []byte(strconv.Itoa(i)), []client.Level{client.Hybrid, client.BFT}[i%2])
			if err != nil || string(got) != strconv.Itoa(i) {
				t.Errorf("query %d gave %q, %v", i, got, err)
			}
		})
	}
	readers.Wait()

	in.Stop(3)
	expectFresh(t, alice, bob, client.Hybrid, client.BFT)
}

func TestQueryInMinBFT(t *testing.T) {
	c := duobfttest.Start(t, counter, duobfttest.WithMinBFT(), duobfttest.WithReplicas(3)).Client("")
	expectFresh(t, c, c, client.Hybrid, client.Strongest)
	if _, err := c.Query(limited(t), nil, client.BFT); !errors.Is(err, client.ErrNoBFT) {
		t.Errorf("asking for BFT gave %v", err)
	}
}

func TestQueryWithoutAQuorum(t *testing.T) {
	in := duobfttest.Start(t, counter)
	c := in.Client("")
	expectQuery(t, c, client.BFT, "who", "client")
	in.Stop(2)
	in.Stop(3)
	eventually(t, "a timeout names the stopped replicas", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		_, err := c.Query(ctx, []byte("who"), client.BFT)
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("two replicas of four gave %v", err)
		}
		return errors.Is(err, client.ErrOutcomeUnknown) && strings.Count(err.Error(), " at 127.0.0.1:") == 2
	})

	answered := make(chan error)
	go func() {
		_, err := c.Query(limited(t), []byte("who"), client.BFT)
		answered <- err
	}()
	in.Restart(2)
	must(t, <-answered)
}

func TestFirstRulesHaveNoQueries(t *testing.T) {
	dir, stop := startCluster(cluster.FirstRules)
	defer stop()
	stale := copyOf(t, dir)
	c := open(t, dir)
	expect(t, c, client.BFT, "add", "1")
	_, queryErr := c.Query(limited(t), []byte("count"), client.BFT)
	_, nextErr := c.NextEvent(limited(t))
	for _, err := range []error{queryErr, nextErr, lastError(limited(t), c, 0), lastError(limited(t), c, 1)} {
		if !errors.Is(err, client.ErrNotUpgraded) {
			t.Errorf("got %v", err)
		}
	}

	must(t, changeIn(t, clusterdir.AdminDir(filepath.Dir(dir)), c, func(next *cluster.Config) {
		next.Rules = cluster.FirstRules
		next.Rules.Engine = cluster.NewestEngine
	}))
	expectQuery(t, c, client.BFT, "count", "1")
	expect(t, c, client.BFT, "emit", "2")
	// A directory from before the upgrade says nothing about the cluster as it is now.
	expectQuery(t, open(t, copyOf(t, stale)), client.BFT, "count", "2")
	for e, err := range open(t, copyOf(t, stale)).Events(limited(t), 1) {
		if err != nil || string(e.Data) != "2" {
			t.Errorf("got %+v, %v", e, err)
		}
		break
	}
}

func BenchmarkQuery(b *testing.B) {
	c := duobfttest.Start(b, counter).Client("")
	if _, err := c.Do(b.Context(), []byte("add"), client.BFT); err != nil {
		b.Fatal(err)
	}
	for _, goroutines := range []int{1, 512} {
		b.Run(fmt.Sprint(goroutines), func(b *testing.B) {
			b.ReportAllocs()
			var readers sync.WaitGroup
			for first := range goroutines {
				readers.Go(func() {
					ctx, cancel := context.WithCancel(b.Context())
					defer cancel()
					for i := first; i < b.N; i += goroutines {
						if _, err := c.Query(ctx, []byte("count"), client.BFT); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			readers.Wait()
		})
	}
}
