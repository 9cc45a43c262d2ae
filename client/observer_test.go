package client_test

import (
	"testing"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/transport/testnet"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// prober is an observer that only asks members for their positions.
type prober struct {
	answers  chan [2]int // a configuration and a member
	followed chan uint64
}

func (p *prober) Receive(config uint64, member int, m wire.ToClient) {
	if tunnel, ok := m.(*wire.Tunnel); ok {
		if _, ok := tunnel.Envelope.Message.(*wire.Position); ok {
			p.answers <- [2]int{int(config), member}
		}
	}
}

func (p *prober) Follow(history *membership.History) { p.followed <- history.Current().Number }

func TestTunnelsFollowAChange(t *testing.T) {
	in := duobfttest.Start(t, counter, duobfttest.WithClients("alice", "bob"))
	p := &prober{answers: make(chan [2]int, 1<<16), followed: make(chan uint64, 4)}
	public, core, err := clientcore.OpenPublic(in.ClientDir("alice"), clientcore.Options{Observer: p})
	must(t, err)
	defer func() { must(t, core.Close()) }()
	alice := public.(*client.Client)
	bob := in.Client("bob", client.WithConnectionsOf(alice))

	for config := range uint64(2) {
		must(t, change(t, in, bob, func(next *cluster.Config) { next.Clients[0].Observer, next.Clients[1].Observer = true, config == 1 }))
		if followed := testnet.Next(t, p.followed); followed != config+1 {
			t.Fatalf("the observer was moved to configuration %d, not %d", followed, config+1)
		}
		answered := map[int]bool{}
		eventually(t, "every member has answered through a tunnel", func() bool {
			core.Tunnel(config+1, -1, wire.Envelope{Config: config + 1, Message: &wire.Probe{}})
			for len(p.answers) > 0 {
				if answer := <-p.answers; answer[0] == int(config+1) {
					answered[answer[1]] = true
				}
			}
			return len(answered) == 4
		})
		expectQuery(t, alice, client.BFT, "who", "alice")
	}
}
