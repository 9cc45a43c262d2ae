package exchange

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/port"
	"github.com/duobft/duobft/internal/host/transport/testnet"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// bank is the program of a bystander.
var bank = cluster.Rules{Engine: 2, App: "bank", Version: 3}

// bystander is a replica that the configuration does not list. It follows whatever it is offered.
type bystander struct {
	socket          *port.Port
	updater         *Updater
	server          *Server
	address         string
	dial            link.DialFunc // reaches it
	replies, offers atomic.Int64
	mu              sync.Mutex
}

func newBystander(t testing.TB, history *membership.History, dial link.DialFunc, limits Limits) *bystander {
	l := testnet.Listen(t)
	socket, err := port.New(port.Options{Listener: l, Dial: dial, History: history, Log: slog.New(slog.DiscardHandler), Limits: port.DefaultLimits})
	testnet.Must(t, err)
	b := &bystander{socket: socket, address: l.Addr().String(), dial: testnet.DialOnly(l)}
	b.updater = NewUpdater(socket, b)
	b.server = NewServer(b.updater, bank, limits)
	socket.Start(b.server.Serve)
	t.Cleanup(socket.Close)
	b.updater.Poll(socket.RefuseLinks())
	return b
}

func (b *bystander) Keys() []crypt.PublicKey {
	b.replies.Add(1)
	return []crypt.PublicKey{{1}, {2}}
}

func (b *bystander) Offer(_ context.Context, update []byte) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.offers.Add(1)
	history, err := b.socket.State().History.With(update, b.updater.verifier)
	if err == nil {
		b.socket.Move(history)
		b.updater.Poll(b.socket.RefuseLinks())
	}
	return err
}

func (b *bystander) epoch() uint64 { return b.socket.State().History.Epoch().Config }
