package model

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"time"

	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// listener is one end of a measured link. The cluster lists no clients, so only
// FromPeer is ever called.
type listener struct {
	transport.Handler
	heard chan wire.Envelope
}

func (l listener) FromPeer(ctx context.Context, _ int, e wire.Envelope, _ int) error {
	select {
	case l.heard <- e:
	case <-ctx.Done():
	}
	return nil
}

// measureTransport bounces a message between two servers on loopback. A round
// trip is two sends and two receipts.
func (c *calibration) measureTransport() error {
	var (
		config  = &cluster.Config{ID: crypt.Digest{1}}
		options [2]transport.ServerOptions
		ends    [2]listener
		servers [2]*transport.Server
	)
	for id := range options {
		socket, err := new(net.ListenConfig).Listen(c.ctx, "tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		defer func() { _ = socket.Close() }()
		seed := crypt.NewSeed()
		config.Replicas = append(config.Replicas, cluster.Replica{Address: socket.Addr().String(), Identity: crypt.NewSigner(seed).Public()})
		ends[id].heard = make(chan wire.Envelope, 1)
		options[id] = transport.ServerOptions{
			Config: config, ID: id, Identity: seed, Listener: socket, Handler: ends[id], Log: slog.New(slog.DiscardHandler),
		}
	}
	for id := range servers {
		var err error
		if servers[id], err = transport.Serve(options[id]); err != nil {
			return err
		}
		defer servers[id].Close()
	}
	bounce := func(data []byte, limit time.Duration) error {
		e := wire.Envelope{Message: &wire.Chunk{Entries: data}}
		for from, server := range servers {
			server.Send(1-from, transport.Encode(e))
			select {
			case e = <-ends[1-from].heard:
			case <-time.After(limit):
				return errors.New("a message was lost on loopback: check that nothing filters 127.0.0.1")
			}
		}
		return nil
	}
	// What is sent before the links are up is dropped.
	for tries := 0; tries < 50 && bounce(nil, 200*time.Millisecond) != nil; {
		tries++
	}
	base, kib := c.bySize(func(data []byte) error { return bounce(data, 5*time.Second) })
	c.Message, c.MessageKiB = base/4, kib/4
	return nil
}
