package node

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	testTimeout = 90 * time.Second
	viewTimeout = 400 * time.Millisecond
)

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(testTimeout); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func public(seed crypt.Seed) crypt.PublicKey { return crypt.NewSigner(seed).Public() }

// count is an application that answers with how many commands it has run.
func count(tx *state.Tx, _ []byte) ([]byte, error) {
	old, _ := tx.Get([]byte("n"))
	n, _ := strconv.Atoi(string(old)) // absent is 0
	value := []byte(strconv.Itoa(n + 1))
	tx.Set([]byte("n"), value)
	return value, nil
}

// fleet is real nodes on loopback, and a client. Their addresses are names that only dial knows.
type fleet struct {
	t       *testing.T
	ctx     context.Context
	dir     string
	client  *clientcore.Client
	nodes   map[int]*Node
	sockets sync.Map // by name
	counted int
	// app, application and clientDir are for the nodes that start next.
	app         state.App
	application state.Application
	clientDir   string
	metrics     map[int]string // addresses
	// received counts the bytes that nodes and clients have read from the connections that they made.
	received atomic.Int64

	// onLog, if set, sees each line first, and may hold up the goroutine that logs it.
	onLog func(line string)

	mu  sync.Mutex
	log bytes.Buffer
}

func address(id int) string { return fmt.Sprintf("replica-%d.invalid:1", id) }

// newFleet makes a cluster's directories. It starts no node.
func newFleet(t *testing.T, n int) *fleet { return newFleetUnder(t, n, cluster.Rules{}) }

func newFleetUnder(t *testing.T, n int, rules cluster.Rules) *fleet {
	return newFleetFrom(t, n, clusterdir.Plan{Rules: rules})
}

func newFleetFrom(t *testing.T, n int, plan clusterdir.Plan) *fleet {
	ctx, cancel := context.WithTimeout(t.Context(), 2*testTimeout)
	t.Cleanup(cancel)
	f := &fleet{t: t, ctx: ctx, dir: t.TempDir(), nodes: map[int]*Node{}, app: count, metrics: map[int]string{}}
	plan.Faults, plan.ViewTimeout = clusterdir.MostFaults, cmp.Or(plan.ViewTimeout, viewTimeout)
	for id := range n {
		plan.Addresses = append(plan.Addresses, address(id))
	}
	_, err := clusterdir.Init(f.dir, plan)
	must(t, err)
	f.client, err = clientcore.Open(clusterdir.ClientDir(f.dir), clientcore.Options{Dial: f.dial})
	must(t, err)
	t.Cleanup(func() {
		_ = f.client.Close()
		for id := range f.nodes {
			f.stop(id)
		}
		if t.Failed() {
			t.Log(f.log.String())
		}
	})
	return f
}

func (f *fleet) dial(ctx context.Context, name string) (net.Conn, error) {
	socket, up := f.sockets.Load(name)
	if !up {
		return nil, syscall.ECONNREFUSED
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", socket.(string))
	if err != nil {
		return nil, err
	}
	return countedConn{conn, &f.received}, nil
}

type countedConn struct {
	net.Conn
	received *atomic.Int64
}

func (c countedConn) Read(data []byte) (int, error) {
	n, err := c.Conn.Read(data)
	c.received.Add(int64(n))
	return n, err
}

func (f *fleet) Write(line []byte) (int, error) {
	if f.onLog != nil {
		f.onLog(string(line))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log.Write(line)
}

// said reports whether a replica has logged some words.
func (f *fleet) said(id int, words string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for line := range strings.Lines(f.log.String()) {
		if strings.Contains(line, words) && strings.Contains(line, fmt.Sprintf(" replica=%d", id)) {
			return true
		}
	}
	return false
}

func (f *fleet) awaitLog(id int, words string) {
	f.t.Helper()
	eventually(f.t, fmt.Sprintf("replica %d says %q", id, words), func() bool { return f.said(id, words) })
}

func (f *fleet) path(id int) string { return clusterdir.ReplicaDir(f.dir, id) }

func (f *fleet) load(id int) *clusterdir.Replica {
	dir, err := clusterdir.LoadReplica(f.path(id))
	must(f.t, err)
	return dir
}

func (f *fleet) start(ids ...int) {
	for _, id := range ids {
		must(f.t, f.tryStart(id))
	}
}

func (f *fleet) tryStart(id int) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(f.t, err)
	metrics := newListener(f.t)
	f.metrics[id] = metrics.Addr().String()
	n, err := Start(Options{
		Replica: f.load(id), App: f.app, Application: f.application, ClientDir: f.clientDir,
		Listener: listener, MetricsListener: metrics, Dial: f.dial, Log: slog.New(slog.NewTextHandler(f, nil)),
	})
	if err == nil {
		f.nodes[id] = n
		f.sockets.Store(address(id), listener.Addr().String())
	}
	return err
}

func (f *fleet) stop(ids ...int) {
	for _, id := range ids {
		f.sockets.Delete(address(id))
		if err := f.nodes[id].Stop(); err != nil {
			f.t.Errorf("replica %d: %v", id, err)
		}
		delete(f.nodes, id)
	}
}

func (f *fleet) history() *membership.History { return f.client.History() }

// prepare makes the directory of a replica that knows only the cluster file.
func (f *fleet) prepare(id int) cluster.Replica {
	must(f.t, clusterdir.NewReplica(f.path(id), clusterdir.ReplicaPlan{ID: id, Address: address(id), ViewTimeout: viewTimeout}))
	_, err := clusterdir.Join(f.path(id), membership.NewHistory(f.history().First()))
	must(f.t, err)
	dir := f.load(id)
	return cluster.Replica{ID: id, Address: address(id), Identity: public(dir.Identities[0]), USIG: public(dir.USIGs[0])}
}

// configure adds a line to a replica's settings.
func (f *fleet) configure(id int, line string) {
	path := filepath.Join(f.path(id), clusterdir.ReplicaFile)
	old, err := os.ReadFile(path)
	must(f.t, err)
	must(f.t, clusterdir.ReplaceFile(path, fmt.Appendln(old, line)))
}

func (f *fleet) approve(m *membership.ChangeProposal) []byte {
	admin, err := clusterdir.LoadAdmin(clusterdir.AdminDir(f.dir))
	must(f.t, err)
	m.Approve(crypt.NewSigner(admin.Key))
	return m.Encode()
}

func (f *fleet) change(edit func(next *cluster.Config), quotes ...membership.Quote) {
	f.t.Helper()
	current := f.history().Current()
	next := current.Draft(membership.Now)
	edit(next)
	next.Faults = next.Protocol.MostFaults(next.N())
	proposal := membership.NewChange(current, next)
	proposal.Quotes = quotes
	must(f.t, f.client.Change(f.ctx, f.approve(proposal)))
}

// step runs a command, and checks that none before it was lost or run twice.
func (f *fleet) step() error {
	result, err := f.client.Do(f.ctx, []byte("count"), wire.Final)
	if f.counted++; err == nil && string(result) != strconv.Itoa(f.counted) {
		return fmt.Errorf("command %d was counted as %s", f.counted, result)
	}
	return err
}

// exchange asks a node about itself, as a party that has nothing to tell it.
func (f *fleet) exchange(id int) transport.ExchangeReply {
	g, _ := transport.Exchange(f.ctx, f.dial, address(id), membership.NewHistory(f.history().First())) // callers ask again
	return g
}

func (f *fleet) awaitEpoch(want membership.Epoch, ids ...int) {
	f.t.Helper()
	for _, id := range ids {
		eventually(f.t, fmt.Sprintf("replica %d is at epoch %v", id, want), func() bool { return f.exchange(id).Epoch == want })
	}
}
