// Package transport is the network of a replica and of its clients. It has three jobs, and each is
// a package that can be read without the other two:
//
//   - peers carries messages between replicas.
//   - clients serves client processes, and holds the client's end of that.
//   - exchange brings a party that has missed changes of configuration up to date.
//
// Two packages lie beneath them. Package port is the one listening socket that the jobs share, with
// the router that gives each connection to its job. Package link is a gRPC stream under mutual
// TLS 1.3, pinned to the cluster's keys, with its frames and its send queue.
//
// This package puts the parts together, and is the only one of them that other code imports. A
// replica opens a [Port] for as long as it runs, and gets a [Server] from it for each epoch. A
// client calls [DialReplicas]. Start reading at [OpenPort].
//
// Sending never blocks. A message is dropped if its connection is down or its queue is full, and
// the protocol sends again whatever matters. A slow receiver slows only the stream that it reads.
//
// The two ends of a link use the newest wire version that both have, and a message that needs a newer
// one is dropped. A replica whose version is too old for the rules in force gets no link.
//
// A link belongs to one epoch. Two parties at different epochs get no link. They call [Exchange]
// instead, which uses the same port and needs no keys. It carries updates, which are the entries of
// the history: handovers and recovery orders.
package transport

import (
	"context"

	"github.com/duobft/duobft/internal/host/transport/clients"
	"github.com/duobft/duobft/internal/host/transport/exchange"
	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// The types of the parts that callers need. Each is described where it is defined.
type (
	// DialFunc opens a connection to an address from the cluster file.
	DialFunc = link.DialFunc
	// Message is an encoded message for a peer.
	Message = link.Message
	// Client is one client process's connections to all replicas.
	Client = clients.Client
	// ClientOptions say who a client process is.
	ClientOptions = clients.ClientOptions
	// ClientHandler is told what happens on a Client's connections.
	ClientHandler = clients.ClientHandler
	// Follower takes the updates that reach a Port.
	Follower = exchange.Follower
	// ExchangeReply is what a replica says of itself in an Exchange.
	ExchangeReply = exchange.Reply
)

var (
	// ErrOtherEpoch means that the other side says that it is at another epoch. Call Exchange.
	ErrOtherEpoch = link.ErrOtherEpoch
	// ErrWrongCluster means that the other side does not have the pinned key, or does not know ours.
	ErrWrongCluster = link.ErrWrongCluster
	// ErrOldBuild means that the replica cannot run the rules in force, so it gets no link.
	ErrOldBuild = link.ErrOldBuild
)

// Encode makes a Message, which may be sent to any number of peers.
func Encode(e wire.Envelope) Message { return link.Encode(e) }

// DialReplicas returns at once, and connects and reconnects in the background.
func DialReplicas(o ClientOptions) (*Client, error) { return clients.Dial(o, link.DefaultTimeouts) }

// Exchange compares histories with the replica at an address, as [exchange.Call] describes.
func Exchange(ctx context.Context, dial DialFunc, address string, history *membership.History) (ExchangeReply, error) {
	return exchange.Call(ctx, dial, address, history)
}
