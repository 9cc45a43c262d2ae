package peers

import (
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// Accepts implements port.Service. It accepts the identity keys of the other members and the leavers.
func (m *Mesh) Accepts(key crypt.PublicKey) bool {
	_, ok := m.ids[key]
	return ok
}

// Admit implements port.Service.
func (m *Mesh) Admit(c *link.Conn) error {
	m.replaceInbound(m.ids[c.Key()], c)
	m.listener.Give(c)
	return nil
}

// replaceInbound lets the newest connection win, because its replica may have restarted.
func (m *Mesh) replaceInbound(id int, c *link.Conn) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if old := m.inbound[id]; old != nil {
		old.End(link.ErrReplaced)
	}
	m.inbound[id] = c
}

// service is the gRPC service that other replicas call.
type service struct {
	rpc.UnimplementedPeerServiceServer
	mesh *Mesh
}

func (s service) Link(stream rpc.PeerService_LinkServer) error {
	m := s.mesh
	c, version, err := m.listener.CheckStream(stream.Context())
	if err != nil {
		return err
	}
	from := m.ids[c.Key()]
	if config := m.router.Endpoint.Config; version < wire.ReplicaVersion(config) {
		m.outbound[from].logOldBuild()
		return refuseOldBuild(config)
	}
	m.outbound[from].link.RetryNow() // the peer is up, so our own link to it need not wait
	return m.listener.ServeStream(c, stream, link.NewQueue(0, nil), func(message []byte) error {
		e, err := wire.DecodeEnvelope(message)
		if err != nil {
			m.router.Port.Warn("peer sent a malformed message", "peer", m.replicas[from].ID, "error", err)
			return err
		}
		return m.options.Handler.FromPeer(c.Context(), from, e, len(message))
	})
}

// refuseOldBuild is written for the log of the first release, which shows 300 characters of it. With
// any other code, that release logs the text only if its link has not failed before. With this one it
// adds that the peer is of another cluster, so the text corrects that.
func refuseOldBuild(config *cluster.Config) error {
	return status.Errorf(codes.PermissionDenied, "you have the right cluster, but the cluster has been upgraded to rules that your build lacks (%v). "+
		"Your replica runs no further commands until it is restarted with a newer build", config.InForce())
}
