package client

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/duobft/duobft/internal/clusterdir"
	"github.com/duobft/duobft/internal/crypt"
	"github.com/duobft/duobft/internal/transport"
	"github.com/duobft/duobft/internal/wire"
)

var errTooManyGuests = errors.New("too many clients share these connections; open another without WithConnectionsOf, and share its")

// hub is one set of connections and the clients that use it. It lasts until the last has left.
type hub struct {
	*transport.Client
	// route is that of the client that made the connections. The rest are its guests.
	route wire.Route

	mu      sync.RWMutex
	members map[uint64]member // by nonce
	up      []bool
	down    []error
	// evidence is the first that each replica has sent against each. Only that is handed
	// round, so a faulty replica cannot multiply its traffic by the number of members.
	evidence []map[int]wire.ToClient
}

type member struct {
	handler *linkHandler
	// pass is nil for the client that made the connections.
	pass *wire.Guest
}

func newHub(c *Client, identity *clusterdir.Client) (h *hub, err error) {
	n := c.config.N()
	h = &hub{
		route: c.route(), members: map[uint64]member{c.caller.Nonce: {handler: (*linkHandler)(c)}},
		up: make([]bool, n), down: make([]error, n),
	}
	for range n {
		h.evidence = append(h.evidence, map[int]wire.ToClient{})
	}
	h.mu.Lock() // the handler may be called before DialReplicas returns
	defer h.mu.Unlock()
	h.Client, err = transport.DialReplicas(transport.ClientOptions{
		Config: c.config, Key: identity.Key, Nonce: c.caller.Nonce, Dial: c.dial, Handler: h,
	})
	return h, err
}

func (h *hub) join(c *Client, key crypt.Signer) error {
	pass := &wire.Guest{Route: c.route()}
	pass.Signature = key.Sign(pass.Text(c.config.ID, h.route))
	guest := member{(*linkHandler)(c), pass}
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case len(h.members) == 0:
		return ErrClosed
	case len(h.members) >= wire.MaxGuests:
		return errTooManyGuests
	}
	h.members[pass.Nonce] = guest
	for replica, up := range h.up {
		guest.handler.Receive(replica, slices.Collect(maps.Values(h.evidence[replica])))
		if up {
			h.connect(guest, replica)
		} else if h.down[replica] != nil {
			guest.handler.Disconnected(replica, h.down[replica])
		}
	}
	return nil
}

func (h *hub) leave(c *Client) {
	h.mu.Lock()
	pass := h.members[c.caller.Nonce].pass
	delete(h.members, c.caller.Nonce)
	last := len(h.members) == 0
	h.mu.Unlock()
	if last {
		h.Close()
		return
	}
	for replica := 0; pass != nil && replica < len(h.up); replica++ {
		h.Send(replica, &wire.Guest{Route: pass.Route, Leave: true})
	}
}

func (h *hub) connect(m member, replica int) {
	if m.pass != nil {
		h.Send(replica, m.pass)
	}
	m.handler.Connected(replica)
}

func (h *hub) Connected(replica int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.up[replica] = true
	for _, m := range h.members {
		h.connect(m, replica)
	}
}

func (h *hub) Disconnected(replica int, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.up[replica], h.down[replica] = false, err
	for _, m := range h.members {
		m.handler.Disconnected(replica, err)
	}
}

// Receive hands each run of messages to the client that it is for, and evidence to all.
func (h *hub) Receive(replica int, messages []wire.ToClient) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	for len(messages) > 0 {
		nonce, addressed := addressee(messages[0])
		run := 1
		for ; addressed && run < len(messages); run++ {
			if next, ok := addressee(messages[run]); !ok || next != nonce {
				break
			}
		}
		if m, found := h.members[nonce]; addressed && found {
			m.handler.Receive(replica, messages[:run])
		} else if e, ok := messages[0].(*wire.Evidence); ok && h.evidence[replica][e.Replica] == nil {
			h.evidence[replica][e.Replica] = e // this replica's goroutine alone writes its map
			for _, m := range h.members {
				m.handler.Receive(replica, messages[:run])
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
	}
	return 0, false
}
