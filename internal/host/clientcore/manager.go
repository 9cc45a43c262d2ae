package clientcore

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

var errTooManyGuests = errors.New("too many clients share these connections; open another without WithConnectionsOf, and share its")

// linkManager owns one set of connections, and knows the clients that share it. It follows changes
// of configuration for all of them, and stops when the last one has left.
//
// Locks are taken in the order updateMu, mu, Client.sendMu, Client.mu.
type linkManager struct {
	dial transport.DialFunc
	// observer is the client that made the connections, if it has an Observer.
	observer *Client
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup

	// updateMu is held to change clients or links, and until the updates are saved. Those two fields
	// are written under both locks, and read under either.
	updateMu sync.Mutex
	mu       sync.RWMutex
	clients  map[uint64]*attachment // by nonce
	links    *links
}

// attachment is what a linkManager knows about one of its clients.
type attachment struct {
	*linkHandler
	// saved is the latest epoch in the client's directory. updateMu guards it.
	saved membership.Epoch
	// listed says that the present configuration has the client's key.
	listed bool
	// guestPass is the signed request to use connections that were made under another client's key. It
	// is nil for the client whose key made them.
	guestPass *wire.Guest
}

func newAttachment(c *Client) *attachment {
	return &attachment{linkHandler: (*linkHandler)(c), saved: c.identity.History.Epoch()}
}

func newLinkManager(c *Client) (*linkManager, error) {
	lm := &linkManager{dial: c.options.Dial, clients: map[uint64]*attachment{c.route.Nonce: newAttachment(c)}}
	if c.options.Observer != nil {
		lm.observer = c
	}
	lm.ctx, lm.cancel = context.WithCancel(context.Background())
	lm.updateMu.Lock()
	defer lm.updateMu.Unlock()
	if err := lm.relink(c.identity.History); err != nil {
		lm.cancel()
		return nil, err
	}
	return lm, nil
}

func (lm *linkManager) current() *links {
	lm.mu.RLock()
	defer lm.mu.RUnlock()
	return lm.links
}

// join adds a client that shares the connections.
func (lm *linkManager) join(c *Client) error {
	if c.identity.History.First().Fingerprint() != lm.current().history.First().Fingerprint() {
		return fmt.Errorf("%w: %s is of another cluster than the client whose connections it is to share", ErrNotAuthorized, c.identity.Dir)
	}
	lm.adopt(c.identity.History)
	lm.updateMu.Lock()
	defer lm.updateMu.Unlock()
	switch {
	case len(lm.clients) == 0:
		return ErrClosed
	case len(lm.clients) >= wire.MaxGuests:
		return errTooManyGuests
	}
	guest, l := newAttachment(c), lm.links
	lm.mu.Lock()
	lm.clients[c.route.Nonce] = guest
	l.attach(guest)
	lm.mu.Unlock()
	if guest.listed && !l.lists(l.host.Client) {
		_ = lm.relink(l.history) // reconnects under the guest's key, or leaves it on the old links
	}
	lm.save()
	return nil
}

// leave removes a client, and closes the connections if it was the last.
func (lm *linkManager) leave(c *Client) {
	lm.updateMu.Lock()
	lm.mu.Lock()
	l, guestPass := lm.links, lm.clients[c.route.Nonce].guestPass
	delete(lm.clients, c.route.Nonce)
	last := len(lm.clients) == 0
	lm.mu.Unlock()
	lm.updateMu.Unlock()
	if last {
		lm.cancel()
		l.Close()
		lm.running.Wait()
		return
	}
	for replica := 0; guestPass != nil && replica < l.config.N(); replica++ {
		l.Send(replica, &wire.Guest{Route: guestPass.Route, Leave: true})
	}
}

// chooseHost returns the client under whose key links connect. That is a listed one if there is any,
// and the observer before any other. lm.updateMu is held.
func (lm *linkManager) chooseHost(l *links) (host *attachment) {
	for _, a := range lm.clients {
		if host == nil || l.lists(a.route.Client) && (!l.lists(host.route.Client) || a.options.Observer != nil) {
			host = a
		}
	}
	return host
}

// relink replaces all links with links to the latest replicas of a history. lm.updateMu is held.
func (lm *linkManager) relink(history *membership.History) error {
	l, old := newLinks(lm, history), lm.links
	if lm.observer != nil {
		l.tunnels = newTunnels(l, old == nil)
	}
	host := lm.chooseHost(l)
	lm.mu.Lock() // the handler may be called before open returns
	if err := l.open(host); err != nil {
		lm.mu.Unlock()
		l.cancel()
		return err
	}
	lm.links = l
	allListed := true
	for _, a := range lm.clients {
		l.attach(a)
		allListed = allListed && a.listed
	}
	lm.mu.Unlock()

	for peer, replica := range l.config.Peers() {
		lm.running.Go(func() { l.discover(peer, replica.Address) })
	}
	if old == nil {
		return nil // Open deals with a key that is not listed
	}
	if !allListed {
		lm.running.Go(l.rejectUnlisted)
	}
	old.cancel()
	if old.tunnels != nil {
		lm.running.Go(func() { old.tunnels.handOver(l.tunnels) })
	} else {
		lm.running.Go(old.Close)
	}
	return nil
}
