// Package clientcore runs a DuoBFT client: it gives the pure state machine in package caller its
// connections, its clock and its goroutines. The public package client wraps it. This module's own
// programs use it directly for what the public API leaves out, such as [Client.Change].
//
// A [Client] signs commands under one key, and a [Call] is one command in flight. A linkManager
// owns the connections, which several clients may share. When the configuration changes, it
// verifies the proof and replaces its links, the set of connections for one epoch.
//
// Start with call.go, which takes a command in, and loop.go, which sends it and delivers the
// answers. Reads are in query.go and events.go. Then read manager.go and links.go for the
// connections, and updates.go and discovery.go for how a client learns of changes. A node's own
// client adds own.go, and an observer's adds observer.go.
package clientcore

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Options are the optional settings of a client. The zero value is valid.
type Options struct {
	// Dial makes the connections to replicas. If it is nil, they are plain TCP connections under TLS.
	Dial transport.DialFunc
	// Share is a client whose connections to use instead of making new ones.
	Share *Client
	// Undone makes the error for a command whose final result contradicts a hybrid result that Wait
	// has returned. It is called once for each such command, with the client's lock held, so it must
	// not block. It is an option because the error's type belongs to the public package.
	Undone func(command []byte, hybrid, final Result) error
	// Node makes this a node's own client, which takes that node's word without a quorum.
	Node Node
	// Observer gets the messages that members send to an observer. It rules out Share, because only
	// the client that made a connection may tunnel through it.
	Observer Observer
}

// OpenPublic is Open for the root package, which must give out a public client and keep its core.
// Package client sets it, and public is a *client.Client.
var OpenPublic func(dir string, options Options) (public any, core *Client, err error)

// Client sends commands and queries to a cluster under one key. It is safe for concurrent use.
type Client struct {
	options Options
	// identity is the directory as it was at Open.
	identity *clusterdir.Client
	signer   crypt.Signer
	route    wire.Route
	protocol cluster.Protocol
	manager  *linkManager
	origin   time.Time
	// ownCores counts the cores that the own node has started.
	ownCores atomic.Uint64

	// wake tells the loop that it has work. The loop ends when closing is closed, and then closes
	// loopDone.
	wake, closing, loopDone chan struct{}
	closeOnce               sync.Once
	// sendMu keeps messages in the order in which the caller made them. It is taken before mu.
	sendMu sync.Mutex

	mu     sync.Mutex
	caller *caller.Caller
	// send reaches the replicas of the caller's configuration.
	send func(replica int, m wire.ToReplica)
	// name is the client's in that configuration, or empty if it is not listed.
	name     string
	timer    *time.Timer
	timerDue time.Duration

	calls                    map[uint64]*Call  // by sequence number, until final or abandoned
	queries                  map[uint64]*query // until answered or abandoned
	subscriptions            map[uint64]*subscription
	commandQueue, queryQueue queue
	// waking counts the goroutines that have been given an answer and have not yet woken up. Each is
	// likely to submit again at once, so sending waits for them, and one message covers more.
	waking  int
	unsent  bool    // a command or a query is waiting for the loop
	down    []error // for each replica, why it is not connected, or nil
	reached bool    // some replica has been connected
	failure error   // why nothing is taken now, or nil
	alarm   bool
}

// Open reads a client directory and starts to connect, without waiting for the connections. If the
// directory does not list the client's key, Open first asks the replicas for a configuration that
// does.
func Open(dir string, options Options) (*Client, error) {
	if options.Observer != nil && options.Share != nil {
		return nil, errSharedObserver
	}
	identity, err := clusterdir.LoadClient(dir)
	if err != nil {
		return nil, err
	}
	c := newClient(identity, options)
	if options.Share == nil {
		c.manager, err = newLinkManager(c)
	} else {
		c.manager, err = options.Share.manager, options.Share.manager.join(c)
	}
	if err != nil {
		return nil, err
	}
	go c.loop()
	if c.manager.current().lists(c.route.Client) {
		return c, nil
	}
	if l, answered := c.manager.refresh(context.Background()); !l.lists(c.route.Client) {
		_ = c.Close()
		return nil, l.unlisted(identity, answered)
	}
	return c, nil
}

func newClient(identity *clusterdir.Client, options Options) *Client {
	var nonce [8]byte
	var secret crypt.Digest
	_, _ = rand.Read(nonce[:]) // documented never to fail
	_, _ = rand.Read(secret[:])
	signer := crypt.NewSigner(identity.Key)
	route := wire.Route{Client: signer.Public(), Nonce: binary.BigEndian.Uint64(nonce[:])}
	c := &Client{
		options: options, identity: identity, signer: signer, route: route, protocol: identity.Config.Protocol,
		origin: time.Now(),
		wake:   make(chan struct{}, 1), closing: make(chan struct{}), loopDone: make(chan struct{}),
		caller: caller.New(caller.Options{
			Config: identity.Config, Key: signer, Verifier: Verifier(), Nonce: route.Nonce, Secret: secret, Own: options.Node != nil,
		}),
		timer: time.NewTimer(caller.Never), timerDue: caller.Never,
		calls: map[uint64]*Call{}, queries: map[uint64]*query{}, subscriptions: map[uint64]*subscription{},
		commandQueue: newQueue("command"), queryQueue: newQueue("query"),
	}
	if options.Node != nil {
		options.Node.Attach(route, c.receiveOwn, c.ownRestarted)
	}
	return c
}

// Close fails every command that is not final, and every query and subscription. It closes the
// connections unless another client shares them.
func (c *Client) Close() error {
	c.closeOnce.Do(func() {
		c.stop()
		c.manager.leave(c)
	})
	return nil
}

func (c *Client) stop() {
	close(c.closing)
	<-c.loopDone
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fail(ErrClosed)
	c.timer.Stop()
}

// Alarm reports whether the client has learnt that some replica's USIG is broken.
func (c *Client) Alarm() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.alarm
}

// Protocol returns the cluster's protocol, which never changes.
func (c *Client) Protocol() cluster.Protocol { return c.protocol }

func signal(ch chan struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
