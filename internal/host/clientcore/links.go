package clientcore

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// links is the set of connections to the replicas of one epoch. It passes the transport's events on
// to the manager's clients, until the manager replaces it.
type links struct {
	*transport.Client
	manager *linkManager
	history *membership.History
	config  *cluster.Config
	names   map[crypt.PublicKey]string
	// host is the client that the connections were made for. The other clients are its guests.
	host wire.Route
	// ctx ends when the links are replaced or closed.
	ctx    context.Context
	cancel context.CancelFunc
	// wake has a channel for each peer's discovery goroutine.
	wake []chan struct{}
	// askedAll makes sure that all peers are asked for updates before a refusal is believed.
	askedAll sync.Once
	// tunnels is nil unless the connections are an observer's.
	tunnels *tunnels

	// The rest is guarded by manager.mu.
	replicas []link
	failed   int // links that are neither up nor still connecting
}

// link is the state of the connection to one replica.
type link struct {
	state linkState
	// err is what the clients are told while the link is down.
	err error
	// evidence holds the first evidence that this replica has sent against each replica. Only that is
	// passed on, so a faulty replica cannot multiply its traffic by the number of clients.
	evidence map[int]wire.ToClient
}

// linkState says how a connection stands. The order matters: every state after up is a failure.
type linkState int

const (
	connecting linkState = iota
	up
	unreachable
	otherEpoch  // the replica is at another epoch
	keyMismatch // one side refused the other's key, which a change may explain
	refused     // the same, and discovery has found no such change
)

func stateAfter(err error) linkState {
	switch {
	case errors.Is(err, transport.ErrOtherEpoch):
		return otherEpoch
	case errors.Is(err, transport.ErrWrongCluster):
		return keyMismatch
	}
	return unreachable
}

func newLinks(lm *linkManager, history *membership.History) *links {
	config := history.Current()
	l := &links{manager: lm, history: history, config: config, names: config.ClientNames()}
	l.ctx, l.cancel = context.WithCancel(lm.ctx)
	for range config.Replicas {
		l.replicas = append(l.replicas, link{evidence: map[int]wire.ToClient{}})
	}
	for range config.Peers() {
		l.wake = append(l.wake, make(chan struct{}, 1))
	}
	return l
}

func (l *links) open(host *attachment) (err error) {
	l.host = host.route
	var handler transport.ClientHandler = l
	if l.tunnels != nil {
		handler = l.tunnels
	}
	l.Client, err = transport.DialReplicas(transport.ClientOptions{
		Config: l.config, Key: host.identity.Key, Nonce: host.route.Nonce, Dial: l.manager.dial, Handler: handler,
	})
	return err
}

func (l *links) lists(key crypt.PublicKey) bool { return l.names[key] != "" }

// attach moves a client to these links, and tells it the state of each. manager.mu is held.
func (l *links) attach(a *attachment) {
	a.follow(l.config, l.names[a.route.Client], l.Send)
	if a.listed, a.guestPass = l.lists(a.route.Client), nil; !a.listed {
		return
	}
	if a.route != l.host {
		a.guestPass = &wire.Guest{Route: a.route}
		a.guestPass.Signature = a.signer.Sign(a.guestPass.Text(l.config.ID, l.host))
	}
	for replica := range l.replicas {
		a.Receive(replica, slices.Collect(maps.Values(l.replicas[replica].evidence)))
		l.notify(a, replica)
	}
}

func (l *links) notify(a *attachment, replica int) {
	switch r := &l.replicas[replica]; {
	case !a.listed || r.state == connecting:
	case r.state == up:
		if a.guestPass != nil {
			l.Send(replica, a.guestPass)
		}
		a.Connected(replica)
	default:
		a.Disconnected(replica, r.err)
	}
}

func (l *links) Connected(replica int) { l.set(replica, up, nil) }

func (l *links) Disconnected(replica int, err error) {
	state := stateAfter(err)
	if state == keyMismatch {
		err = errors.New(err.Error()) // not a refusal until discovery has looked for a change
	}
	l.set(replica, state, err)
}

func (l *links) set(replica int, state linkState, err error) {
	l.manager.mu.Lock()
	defer l.manager.mu.Unlock()
	r, hadNoQuorum := &l.replicas[replica], l.noQuorum()
	if l.manager.links != l || state == refused && r.state != keyMismatch {
		return
	}
	if r.state != state {
		signal(l.wake[replica])
	}
	if r.state > up {
		l.failed--
	}
	if r.state, r.err = state, err; state > up {
		l.failed++
	}
	if l.noQuorum() != hadNoQuorum {
		for _, wake := range l.wake {
			signal(wake)
		}
	}
	for _, a := range l.manager.clients {
		l.notify(a, replica)
	}
}

// noQuorum reports whether more than f links have failed, which faulty replicas alone cannot
// explain.
func (l *links) noQuorum() bool { return l.failed > l.config.Faults }

// Receive passes each run of messages to the client that it is for. Evidence goes to every client.
func (l *links) Receive(replica int, messages []wire.ToClient) {
	lm := l.manager
	lm.mu.RLock()
	defer lm.mu.RUnlock()
	if lm.links != l {
		return
	}
	evidence := l.replicas[replica].evidence // this replica's goroutine alone writes it
	for len(messages) > 0 {
		nonce, addressed := addressee(messages[0])
		run := 1
		for ; addressed && run < len(messages); run++ {
			if next, ok := addressee(messages[run]); !ok || next != nonce {
				break
			}
		}
		if a, found := lm.clients[nonce]; addressed && found {
			a.Receive(replica, messages[:run])
		} else if e, ok := messages[0].(*wire.Evidence); ok && e.Replica >= 0 && e.Replica < len(l.replicas) && evidence[e.Replica] == nil {
			evidence[e.Replica] = e
			for _, a := range lm.clients {
				a.Receive(replica, messages[:run])
			}
		}
		messages = messages[run:]
	}
}

func addressee(message wire.ToClient) (nonce uint64, ok bool) {
	switch m := message.(type) {
	case *wire.Reply:
		return m.Session.Nonce, true
	case *wire.Notice:
		return m.Nonce, true
	case *wire.Busy:
		return m.Nonce, true
	case *wire.QueryReply:
		return m.Nonce, true
	case *wire.Events:
		return m.Nonce, true
	}
	return 0, false
}
