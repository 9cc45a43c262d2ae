package transport

import (
	"context"
	"errors"
	"log/slog"

	"google.golang.org/grpc"

	"github.com/duobft/duobft/internal/cluster"
	"github.com/duobft/duobft/internal/wire/pb/rpc"
)

// peerLink is a replica's link to another. It only sends.
type peerLink struct {
	config *cluster.Config
	log    *slog.Logger
	// What the log last said, so that it tells of changes alone.
	up, wrongCluster, unreached bool
}

func (p *peerLink) open(ctx context.Context, channel *grpc.ClientConn) (stream, error) {
	return rpc.NewPeerServiceClient(channel).Link(introduce(ctx, p.config))
}

func (p *peerLink) connected(*grpc.ClientConn) {
	p.up, p.wrongCluster, p.unreached = true, false, false
	p.log.Info("connected to peer")
}

func (p *peerLink) disconnected(err error) {
	wrongCluster := errors.Is(err, ErrWrongCluster)
	switch {
	case p.up:
		p.log.Warn("lost peer", "error", err)
	case wrongCluster && !p.wrongCluster:
		p.log.Error("peer is not of this cluster", "error", err)
	case !p.unreached:
		p.log.Info("waiting for peer", "error", err)
	}
	p.up, p.wrongCluster, p.unreached = false, p.wrongCluster || wrongCluster, true
}

func (p *peerLink) receive([][]byte) error {
	return errors.New("the peer wrote on a link that runs the other way")
}
