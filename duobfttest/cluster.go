// Package duobfttest runs a cluster inside a test, so that you can test an application.
//
//	cluster := duobfttest.Start(t, app)
//	c := cluster.Client("")
//	cluster.Stop(0) // the other three replicas carry on
//	result, err := c.Do(t.Context(), command, client.BFT)
//
// [Start] returns a [Cluster], which opens clients, starts observers, and stops, restarts and upgrades
// replicas. The replicas are real ones, with TLS, signatures and stores on disk. They listen on
// loopback, and keep their files in the test's temporary directory.
package duobfttest

import (
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// Option changes the cluster that [Start] makes.
type Option func(*settings)

type settings struct {
	clusterdir.Plan
	replicas    int
	application duobft.Application
	nodeClients bool
}

// WithReplicas sets the number of replicas. The default is four. The cluster tolerates as many
// faulty replicas as that number allows.
func WithReplicas(n int) Option { return func(s *settings) { s.replicas = n } }

// WithClients names the clients that may submit commands. Without it there is
// one, named "client".
func WithClients(names ...string) Option {
	return func(s *settings) { s.Clients = slices.Clone(names) }
}

// WithMinBFT makes the cluster run MinBFT, which has only the hybrid commit level.
func WithMinBFT() Option { return func(s *settings) { s.Protocol = cluster.MinBFT } }

// WithViewTimeout sets how long a command may wait before the primary is replaced.
func WithViewTimeout(d time.Duration) Option { return func(s *settings) { s.ViewTimeout = d } }

// WithApplication gives the App a name and a version. The cluster records the name, and starts on
// that version.
func WithApplication(a duobft.Application) Option { return func(s *settings) { s.application = a } }

// WithNodeClients gives each replica a client of its own, under the first name of [WithClients].
// [Cluster.Node] leads to it.
func WithNodeClients() Option { return func(s *settings) { s.nodeClients = true } }

// Cluster is a set of replicas that lasts until the test ends. Its methods end
// the test if they fail, so call them from the test's own goroutine.
type Cluster struct {
	t           testing.TB
	dir         string
	clients     []string
	ports       []*port
	programs    []program
	nodes       []*duobft.Node // nil while stopped
	nodeClients bool
}

// Start runs app on a new cluster, in which replica 0 is the first primary. The
// replicas call app concurrently, each on its own state.
func Start(t testing.TB, app duobft.App, options ...Option) *Cluster {
	t.Helper()
	s := settings{replicas: 4}
	s.Faults = clusterdir.MostFaults
	for _, option := range options {
		option(&s)
	}
	if len(s.Clients) == 0 {
		s.Clients = []string{"client"}
	}
	first := program{app, s.application}
	s.Rules = first.rules()
	c := &Cluster{t: t, dir: t.TempDir(), clients: s.Clients, nodeClients: s.nodeClients}
	t.Cleanup(c.close)
	for range s.replicas {
		p, err := openPort()
		c.must("listening on loopback", err)
		c.ports, c.programs, c.nodes = append(c.ports, p), append(c.programs, first), append(c.nodes, nil)
		s.Addresses = append(s.Addresses, p.Addr().String())
	}
	_, err := clusterdir.Init(c.dir, s.Plan)
	c.must("making the cluster", err)
	for i := range c.nodes {
		c.start(i)
	}
	return c
}

// Client opens a new client under the given name, which the application sees as the caller. The
// empty name means the first client of [WithClients]. The client is closed when the test ends.
func (c *Cluster) Client(name string, options ...client.Option) *client.Client {
	c.t.Helper()
	opened, err := client.Open(c.ClientDir(name), options...)
	c.must("opening a client", err)
	c.t.Cleanup(func() { _ = opened.Close() })
	return opened
}

// ClientDir returns the named client's directory, for code that opens its own client.
func (c *Cluster) ClientDir(name string) string {
	c.t.Helper()
	if name == "" || name == c.clients[0] {
		return clusterdir.ClientDir(c.dir)
	}
	if !slices.Contains(c.clients, name) {
		c.t.Fatalf("duobfttest: there is no client %q, only %q; add it with WithClients", name, c.clients)
	}
	return filepath.Join(c.dir, "client-"+name)
}

// Node returns replica i, which must be running, for its [duobft.Node.Read] and [duobft.Node.Client].
// A restart makes a new node.
func (c *Cluster) Node(i int) *duobft.Node {
	c.t.Helper()
	node := c.node(i)
	if node == nil {
		c.t.Fatalf("duobfttest: replica %d is not running", i)
	}
	return node
}

// Observe starts an observer as the first client, with the program that replica 0 has. It keeps its
// data in dataDir, or in a new directory if that is empty. It runs until the test stops it or ends.
func (c *Cluster) Observe(dataDir string) *duobft.Node {
	c.t.Helper()
	if dataDir == "" {
		dataDir = c.t.TempDir()
	}
	p := c.programs[0]
	node, err := duobft.Observe(c.ClientDir(""), dataDir, p.app, duobft.WithApplication(p.application), duobft.WithLogger(c.logger()))
	c.must("starting an observer", err)
	c.t.Cleanup(func() {
		if err := stop(node); err != nil {
			c.t.Errorf("duobfttest: an observer failed: %v", err)
		}
	})
	return node
}

// Stop shuts replica i down, if it is running. The replica keeps its store.
func (c *Cluster) Stop(i int) {
	c.t.Helper()
	if node := c.node(i); node != nil {
		c.nodes[i] = nil
		c.must("stopping a replica", stop(node))
	}
}

func (c *Cluster) node(i int) *duobft.Node {
	c.t.Helper()
	if i < 0 || i >= len(c.nodes) {
		c.t.Fatalf("duobfttest: there is no replica %d, only 0 to %d", i, len(c.nodes)-1)
	}
	return c.nodes[i]
}

// stop returns the node's failure. To be left behind by an upgrade is not one.
func stop(node *duobft.Node) error {
	if err := node.Stop(); !errors.Is(err, duobft.ErrTooOld) {
		return err
	}
	return nil
}

// Restart stops replica i, if it is running, and starts it from its store.
func (c *Cluster) Restart(i int) {
	c.t.Helper()
	c.Stop(i)
	c.start(i)
}

func (c *Cluster) start(i int) {
	c.t.Helper()
	options := []duobft.Option{duobft.WithApplication(c.programs[i].application), duobft.WithListener(c.ports[i].lease()), duobft.WithLogger(c.logger())}
	if c.nodeClients {
		options = append(options, duobft.WithClient(c.ClientDir("")))
	}
	node, err := duobft.Start(clusterdir.ReplicaDir(c.dir, i), c.programs[i].app, options...)
	c.must("starting a replica", err)
	c.nodes[i] = node
}

func (c *Cluster) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(c.t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
}

func (c *Cluster) close() {
	var stopping sync.WaitGroup
	for i, node := range c.nodes {
		if node != nil {
			stopping.Go(func() {
				if err := stop(node); err != nil {
					c.t.Errorf("duobfttest: replica %d failed: %v", i, err)
				}
			})
		}
	}
	stopping.Wait()
	for _, p := range c.ports {
		p.close()
	}
}

func (c *Cluster) must(doing string, err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatalf("duobfttest: %s: %v", doing, err)
	}
}
