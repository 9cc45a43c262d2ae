package peers

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// outbound is the link on which a replica sends to one peer. It is the link.User of that link.
type outbound struct {
	link *link.Link
	// onDemand is nil unless the peer is a leaver.
	onDemand *onDemand
	config   *cluster.Config
	log      *slog.Logger
	// catchUp starts an exchange with the peer.
	catchUp func(address string)
	backoff exchangeBackoff
	// These are what the log last said, so that only changes are logged.
	up, wrongCluster, unreached bool
	// oldBuild is like them, but the peer's own link sets it too.
	oldBuild atomic.Bool
}

func (o *outbound) send(message link.Message) {
	o.link.Send(message)
	if o.onDemand != nil {
		o.onDemand.want()
	}
}

func (o *outbound) run(lifetime link.Lifetime) {
	if o.onDemand != nil {
		o.onDemand.run(lifetime, o)
	} else {
		o.link.Run(lifetime, o)
	}
}

func (o *outbound) Open(ctx context.Context, channel *grpc.ClientConn) (link.DialedStream, error) {
	return rpc.NewPeerServiceClient(channel).Link(link.Introduce(ctx, o.config))
}

func (o *outbound) Connected(*grpc.ClientConn) {
	o.up, o.wrongCluster, o.unreached = true, false, false
	o.oldBuild.Store(false)
	o.backoff = exchangeBackoff{}
	o.log.Info("connected to peer")
}

func (o *outbound) Disconnected(err error) {
	if errors.Is(err, link.ErrOldBuild) {
		o.logOldBuild()
		return // the peer is at this epoch, so an exchange would bring nothing
	}
	if o.backoff.failed(err, time.Now()) {
		o.catchUp(o.link.Address())
	}
	wrongCluster := errors.Is(err, link.ErrWrongCluster)
	switch {
	case errors.Is(err, link.ErrOtherEpoch) && o.backoff.failures < failuresBeforeExchange:
		o.up = false // replicas change epoch at slightly different times, so this is not yet worth logging
		return
	case o.up:
		o.log.Warn("lost peer", "error", err)
	case wrongCluster && !o.wrongCluster:
		o.log.Error("peer is not of this cluster", "error", err)
	case !o.unreached:
		o.log.Info("waiting for peer", "error", err)
	}
	o.up, o.wrongCluster, o.unreached = false, o.wrongCluster || wrongCluster, true
}

func (o *outbound) logOldBuild() {
	if !o.oldBuild.Swap(true) {
		o.log.Warn("peer's build is too old for the rules in force; it gets no link until it is restarted with a newer build", "rules", o.config.InForce().String())
	}
}

func (o *outbound) Receive([][]byte) error {
	return errors.New("the peer wrote on a link that runs the other way")
}
