package link

import (
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// The application protocols (ALPN) that a TLS handshake may settle on. They are part of the wire
// format.
//
// Keys change from one epoch to the next. So a dialer also names its cluster and epoch among the
// protocols that it offers, and can be told of a wrong epoch before either side judges the other's
// key.
const (
	Protocol = "h2"
	// The first release has only the first version of the exchange.
	ExchangeProtocol      = "duobft-updates/2"
	FirstExchangeProtocol = "duobft-updates/1"
	// These three are refusals, and the connection ends with the handshake. Anyone could forge them.
	OtherEpochProtocol = "duobft-other-stand"
	NotListedProtocol  = "duobft-no-place"
	// The first release does not offer this one.
	StoppingProtocol = "duobft-stopping"
)

// ExchangeProtocols lists the versions of the exchange of history, newest first.
var ExchangeProtocols = []string{ExchangeProtocol, FirstExchangeProtocol}

// ClusterTag tells clusters apart without showing their ids to the network.
func ClusterTag(config *cluster.Config) string {
	return fmt.Sprintf("duobft-link/%.16s/", crypt.Hash(crypt.NewText("link", config.ID)))
}

// EpochName is how a handshake and a call name the epoch of a configuration.
func EpochName(config *cluster.Config) string {
	epoch := membership.EpochOf(config)
	return fmt.Sprintf("%d.%d", epoch.Config, epoch.Recovery)
}

// dialTLS configures the dialling end of a link.
func dialTLS(config *cluster.Config, to cluster.Replica, own tls.Certificate) *tls.Config {
	pinned := PinnedTLS(own, func(key crypt.PublicKey) error {
		if key != to.Identity {
			return fmt.Errorf("%w: the key at %s is not the one in the cluster file; "+
				"check the address, and that this directory is of the cluster that runs there", ErrWrongCluster, to.Address)
		}
		return nil
	})
	pinned.NextProtos = []string{Protocol, OtherEpochProtocol, NotListedProtocol, StoppingProtocol, ClusterTag(config) + EpochName(config)}
	checkKey := pinned.VerifyConnection
	pinned.VerifyConnection = func(state tls.ConnectionState) error {
		switch state.NegotiatedProtocol {
		case OtherEpochProtocol:
			return ErrOtherEpoch
		case NotListedProtocol:
			return errors.New("the replica there holds no identity key that the configuration lists")
		case StoppingProtocol:
			return errors.New("the replica there cannot run the latest configuration, and is stopping; its program may be too old, so see its log")
		}
		return checkKey(state)
	}
	return pinned
}
