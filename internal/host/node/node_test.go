package node

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var errSubmitted = errors.New("something was submitted")

// fakeCore counts attachments in its store, and fails once anything is submitted.
type fakeCore struct {
	store   storage.Store
	calls   []string
	output  replica.Output
	err     error
	ticks   []time.Duration
	backlog int
}

func (c *fakeCore) Tick(now time.Duration)            { c.ticks = append(c.ticks, now) }
func (c *fakeCore) NextTick() time.Duration           { return c.ticks[len(c.ticks)-1] + time.Hour }
func (c *fakeCore) Receive(int, wire.Envelope)        { c.calls = append(c.calls, "receive") }
func (c *fakeCore) Close()                            {}
func (c *fakeCore) Detach(wire.Route)                 {}
func (c *fakeCore) Submit(wire.Route, wire.ToReplica) { c.err = errSubmitted }
func (c *fakeCore) Info() wire.Info                   { return wire.Info{FinalHeight: 9} }

func (c *fakeCore) Execute() bool {
	c.backlog--
	return c.backlog >= 0
}

func (c *fakeCore) Attach(route wire.Route) {
	if c.calls = append(c.calls, "attach"); c.store == nil {
		return
	}
	marks, _, err := c.store.Get([]byte("marks"))
	var b storage.Batch
	b.Set([]byte("marks"), make([]byte, len(marks)+1))
	c.err = errors.Join(err, c.store.Apply(&b))
	c.output = replica.Output{Sync: true, Answers: []replica.Answer{{To: route, Message: &wire.Notice{Opened: uint64(len(marks))}}}}
}

func (c *fakeCore) Drain() (o replica.Output, err error) {
	o, c.output = c.output, o
	return o, c.err
}

func newFakeCore(o replica.Options) (core, error) { return &fakeCore{store: o.Store}, nil }

func TestLoopRestsOnlyWithoutWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &fakeCore{backlog: 2}
		ctx, cancel := context.WithTimeout(t.Context(), 90*time.Minute)
		defer cancel()
		must(t, loop(ctx, r, newInbox(&cluster.Config{}, nil), newOutbox(nil, nil)))
		if len(r.ticks) != 4 || r.ticks[2] != 0 || r.ticks[3] != time.Hour {
			t.Fatalf("ticked at %v", r.ticks)
		}
	})
}

var clientKey = crypt.Seed{3}

// newOptions describes a replica that is alone in its cluster.
func newOptions(t *testing.T) Options {
	dir := &clusterdir.Replica{Dir: t.TempDir(), Identities: []crypt.Seed{{1}}, USIGs: []crypt.Seed{{2}}, Listen: "127.0.0.1:0"}
	dir.Config = &cluster.Config{
		Replicas: []cluster.Replica{{Identity: crypt.NewSigner(dir.Identities[0]).Public()}},
		Clients:  []cluster.Client{{Key: crypt.NewSigner(clientKey).Public()}},
	}
	dir.History = membership.NewHistory(dir.Config)
	data := filepath.Join(dir.Dir, clusterdir.DataDir)
	must(t, os.Mkdir(data, 0o700))
	must(t, os.WriteFile(filepath.Join(data, clusterdir.NewStoreMarker), nil, 0o600))
	return Options{Replica: dir, Log: slog.New(slog.DiscardHandler)}
}

func newListener(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

type answers chan wire.ToClient

func (answers) Connected(int)                        {}
func (answers) Disconnected(int, error)              {}
func (a answers) Receive(_ int, got []wire.ToClient) { a <- got[0] }

func TestNodeServesFailsAndRestarts(t *testing.T) {
	o := newOptions(t)
	for run, want := range []error{nil, errSubmitted, nil} {
		o.Listener = newListener(t)
		o.Replica.Config.Replicas[0].Address = o.Listener.Addr().String()
		n, err := start(o, newFakeCore)
		must(t, err)
		got := make(answers, 1)
		client, err := transport.DialReplicas(transport.ClientOptions{Config: o.Replica.Config, Key: clientKey, Handler: got})
		must(t, err)
		if earlier := (<-got).(*wire.Notice).Opened; earlier != uint64(run) {
			t.Fatalf("run %d remembers %d before it", run, earlier)
		}
		if info, err := client.Info(t.Context(), 0); err != nil || info.FinalHeight != 9 || n.Err() != nil {
			t.Fatalf("got %+v, %v; the node says %v", info, err, n.Err())
		}
		if want != nil {
			client.Send(0, &wire.Evidence{})
			<-n.Done()
		}
		if err := n.Stop(); !errors.Is(err, want) || !errors.Is(n.Err(), want) {
			t.Fatalf("run %d ended with %v, want %v", run, err, want)
		}
		client.Close()
	}
}

func TestStartExplainsWhatIsInUse(t *testing.T) {
	o := newOptions(t)
	o.Replica.Listen = newListener(t).Addr().String()
	if _, err := start(o, newFakeCore); !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), o.Replica.Listen) {
		t.Fatalf("got %v", err)
	}
	o.Replica.Listen = "127.0.0.1:0"
	n, err := start(o, newFakeCore)
	must(t, err)
	if _, err := start(o, newFakeCore); !errors.Is(err, pebblestore.ErrInUse) {
		t.Errorf("got %v", err)
	}
	must(t, n.Stop())
}

func TestNodeEndsWithItsListener(t *testing.T) {
	o := newOptions(t)
	o.Listener = newListener(t)
	n, err := start(o, newFakeCore)
	must(t, err)
	must(t, o.Listener.Close())
	if <-n.Done(); n.Err() == nil {
		t.Fatal("the node ended without saying why")
	}
}

// writingCore writes until the store must start a new file.
type writingCore struct{ fakeCore }

func (c *writingCore) Execute() bool {
	var b storage.Batch
	b.Set([]byte("large"), make([]byte, 1<<20))
	c.err = c.store.Apply(&b)
	return true
}

func TestNodeEndsWithItsStore(t *testing.T) {
	o := newOptions(t)
	n, err := start(o, func(options replica.Options) (core, error) {
		data := filepath.Join(o.Replica.Dir, clusterdir.DataDir)
		return &writingCore{fakeCore{store: options.Store}}, os.Rename(data, data+".moved")
	})
	must(t, err)
	if <-n.Done(); !errors.Is(n.Err(), os.ErrNotExist) || !strings.Contains(n.Err().Error(), "has failed") {
		t.Fatalf("got %v", n.Err())
	}
}
