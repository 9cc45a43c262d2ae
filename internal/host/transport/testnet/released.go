package testnet

import (
	"errors"
	"sync/atomic"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/port"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// Released accepts streams as a replica of the first release does: it demands version 1, and names
// none. It dials nobody.
type Released struct {
	*ReplicaHandler
	Port *port.Port
	// Streams counts the streams that it has accepted.
	Streams atomic.Int64
}

// ServeReleased starts a Released in a replica's place. It takes every peer for replica 0.
func (c *Cluster) ServeReleased(id int) *Released {
	router := c.NewRouter(id)
	s := &releasedService{
		replica: &Released{ReplicaHandler: NewReplicaHandler(), Port: router.Port}, Listener: router.NewListener(link.MaxFrame, link.PeerWindow),
	}
	rpc.RegisterPeerServiceServer(s.Listener, s)
	rpc.RegisterClientServiceServer(s.Listener, s)
	Must(c.T, router.Start(s))
	return s.replica
}

// releasedService is the port.Service and the gRPC services of a Released.
type releasedService struct {
	rpc.UnimplementedPeerServiceServer
	rpc.UnimplementedClientServiceServer
	*link.Listener
	replica *Released
}

func (*releasedService) Accepts(crypt.PublicKey) bool { return true }
func (s *releasedService) Run()                       { s.Serve() }

func (s *releasedService) Admit(c *link.Conn) error {
	s.Give(c)
	return nil
}

func (s *releasedService) Attach(stream rpc.ClientService_AttachServer) error {
	return s.read(stream, func(message []byte) error {
		m, err := wire.DecodeToReplica(message)
		if err != nil {
			return err
		}
		return s.replica.FromClient(stream.Context(), wire.Route{}, m, len(message))
	})
}

func (s *releasedService) Link(stream rpc.PeerService_LinkServer) error {
	return s.read(stream, func(message []byte) error {
		e, err := wire.DecodeEnvelope(message)
		if err != nil {
			return err
		}
		return s.replica.FromPeer(stream.Context(), 0, e, len(message))
	})
}

func (s *releasedService) read(stream rpc.PeerService_LinkServer, receive func(message []byte) error) error {
	if link.MetadataValue(stream.Context(), "duobft-version") != "1" {
		return errors.New("this replica speaks wire version 1")
	}
	s.replica.Streams.Add(1)
	for err := stream.Send(&rpc.Frame{}); ; {
		var frame *rpc.Frame
		if err == nil {
			frame, err = stream.Recv()
		}
		if err != nil {
			return err
		}
		for _, message := range frame.Messages {
			if err := receive(message); err != nil {
				return err
			}
		}
		err = stream.Send(&rpc.Frame{}) // as a heartbeat
	}
}
