package peers

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/testnet"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// digest is a message that the first release does not know.
var digest = link.Encode(wire.Envelope{Message: &wire.StateDigest{Slot: 1}})

// dialVia sends the connections for replica 1 to a listener that the test sets. They fail until then.
func (r *rig) dialVia() *atomic.Pointer[net.Listener] {
	var via atomic.Pointer[net.Listener]
	r.Dial = func(ctx context.Context, address string) (net.Conn, error) {
		if l := via.Load(); l != nil && address == r.Config.Replicas[1].Address {
			return testnet.DialOnly(*l)(ctx, address)
		}
		return nil, net.ErrClosed
	}
	return &via
}

func TestPeerThatGoesBackGetsOnlyWhatItKnows(t *testing.T) {
	r := newRig(t, 2)
	via := r.dialVia()
	via.Store(new(r.Listeners[1]))
	sender, current := r.serve(0), r.serve(1)
	old := sender.awaitLink(t, 1)
	sender.Broadcast(digest)
	if m := testnet.Next(t, current.FromPeers); wire.Since(m.Message) != 2 {
		t.Fatalf("got %T", m.Message)
	}

	r.Listeners[1] = testnet.Listen(t)
	via.Store(new(r.Listeners[1]))
	current.Close()
	released := r.ServeReleased(1)
	testnet.Eventually(t, "the link is new", func() bool {
		sender.Broadcast(digest)
		return sender.awaitLink(t, 1) != old
	})
	sender.Broadcast(digest)
	sender.Broadcast(testnet.Chunk(1, 0))
	released.ExpectChunk(t, 0, 1, 0)
}

func TestEarlyQueueHoldsOnlyWhatEveryBuildKnows(t *testing.T) {
	r := newRig(t, 2)
	r.Limits.Grace = time.Hour
	via, router := r.dialVia(), r.NewRouter(0)
	router.Moved = true
	mesh := NewMesh(router, Options{CatchUp: func(string) {}})
	testnet.Must(t, router.Start(mesh))
	mesh.Send(1, digest)
	mesh.Send(1, testnet.Chunk(1, 0))
	released := r.ServeReleased(1)
	via.Store(new(r.Listeners[1]))
	released.ExpectChunk(t, 0, 1, 0)
}

// lines is a log that a test can wait on.
type lines chan string

func (l lines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func TestOldBuildGetsNoLinkAndIsLoggedOnce(t *testing.T) {
	r := newRig(t, 2)
	r.Config.Rules = cluster.Rules{Engine: 2, Version: 1}
	via, router, log := r.dialVia(), r.NewRouter(0), make(lines, 100)
	var exchanges atomic.Int64
	mesh := NewMesh(router, Options{CatchUp: func(string) { exchanges.Add(1) }})
	mesh.outbound[1].log = slog.New(slog.NewTextHandler(log, nil))
	testnet.Must(t, router.Start(mesh))
	expect := func(words string) {
		t.Helper()
		if line := testnet.Next(t, log); !strings.Contains(line, words) {
			t.Fatalf("logged %q, and not %q", line, words)
		}
	}
	expect("waiting for peer")
	released, began := r.ServeReleased(1), time.Now()
	via.Store(new(r.Listeners[1]))
	expect("too old")
	before := exchanges.Load()
	testnet.Eventually(t, "it has dialled again and again", func() bool {
		mesh.Send(1, testnet.Chunk(1, 0))
		return released.Streams.Load() > failuresBeforeExchange
	})
	// The pauses double from 20 ms, and each lasts at least half of its length.
	if took := time.Since(began); exchanges.Load() > before || took < 300*time.Millisecond {
		t.Errorf("it began %d exchanges, and its dials took %v", exchanges.Load()-before, took)
	}

	r.Listeners[1] = testnet.Listen(t)
	r.serve(1)
	via.Store(new(r.Listeners[1]))
	expect("connected to peer")
}
