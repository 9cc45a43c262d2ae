// Package link carries messages on one gRPC stream, under mutual TLS 1.3 that is pinned to the
// cluster's keys. Replicas use it with each other, and clients use it with replicas.
//
// An [Endpoint] is one party at one epoch. A [Link] is the end that dials, and dials again after a
// failure. A [Listener] is the end that accepts. Both take messages from a bounded [Queue], pack
// them into frames, and send heartbeats when there is nothing else. A [Conn] is the TLS connection
// beneath, and carries one stream.
//
// Start reading at [Link.Run], and then stream.go.
package link

import (
	"context"
	"crypto/tls"
	"errors"
	"net"

	"google.golang.org/grpc/metadata"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

var (
	// ErrOtherEpoch means that the other side says that it has followed more or fewer changes than
	// this one. The two must exchange history before they can have a link.
	ErrOtherEpoch = errors.New("the two sides have not followed the same changes")
	// ErrWrongCluster means that the other side does not have the pinned key, or does not know ours.
	ErrWrongCluster = errors.New("the two sides are not of one cluster")
)

// DialFunc opens a connection to an address from the cluster file.
type DialFunc func(ctx context.Context, address string) (net.Conn, error)

// OrTCP returns dial, or a plain TCP dialer if dial is nil.
func (dial DialFunc) OrTCP() DialFunc {
	if dial != nil {
		return dial
	}
	return func(ctx context.Context, address string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}
}

// Endpoint is a replica or a client at one epoch: all that its links have in common.
type Endpoint struct {
	Config      *cluster.Config
	Certificate tls.Certificate
	Dial        DialFunc // optional
	Timeouts    Timeouts
}

// Lifetime ends an Endpoint's links in two steps, so that their last messages can leave.
type Lifetime struct {
	// Serving ends first. A stream then sends what is queued and says that it has finished, and no
	// link dials again.
	Serving context.Context
	// Open ends every connection at once.
	Open context.Context
}

// The metadata of every call. These names are part of the wire format, which calls an epoch a
// "stand". The keys for the wire version are in version.go.
const (
	clusterKey = "duobft-cluster"
	epochKey   = "duobft-stand"
)

// MetadataValue returns the value of a key in an incoming call, or "" unless there is exactly one.
func MetadataValue(ctx context.Context, key string) string {
	if values := metadata.ValueFromIncomingContext(ctx, key); len(values) == 1 {
		return values[0]
	}
	return ""
}
