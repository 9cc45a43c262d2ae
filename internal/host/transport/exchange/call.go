// Package exchange brings two parties to the same epoch. The one that is ahead gives the other the
// updates that it lacks: handovers and recovery orders. Updates carry their own signatures, so
// neither side needs a key, and a party whose keys are all out of date can still catch up.
//
// [Call] is the calling end, which clients, tools and replicas all use. [Server] is the history
// server, which answers on each replica's port. [Updater] makes a replica's own calls, and checks
// each update before the replica sees it. Start reading at Call. The format is in encoding.go.
package exchange

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// Call compares histories with the member, leaver or joiner at an address. If that replica is
// ahead, the Reply holds updates. If it is behind, it is sent updates, and the Reply says which
// epoch it reached. Call again if the epochs still differ. dial may be nil.
func Call(ctx context.Context, dial link.DialFunc, address string, history *membership.History) (Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	raw, err := dial.OrTCP()(ctx, address)
	if err != nil {
		return Reply{}, err
	}
	defer func() { _ = raw.Close() }()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()

	var reply Reply
	secured := tls.Client(raw, exchangeTLS(link.ExchangeProtocols...))
	if err = secured.HandshakeContext(ctx); err == nil {
		reply, err = converse(secured, secured.ConnectionState().NegotiatedProtocol, history)
	}
	if err != nil {
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		return Reply{}, fmt.Errorf("exchanging updates with %s: %w", address, err)
	}
	return reply, nil
}

func exchangeTLS(protocols ...string) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, NextProtos: protocols, InsecureSkipVerify: true}
}

func converse(c io.ReadWriter, protocol string, history *membership.History) (Reply, error) {
	if err := binary.Write(c, binary.BigEndian, request{history.Current().ID, history.Epoch()}); err != nil {
		return Reply{}, err
	}
	reply, err := readReply(c)
	program := cluster.FirstRules
	if err == nil && protocol == link.ExchangeProtocol {
		program, err = readProgram(c)
	}
	for sent, room := 0, exchangeBytes; err == nil && sent < exchangeUpdates && reply.Refusal == ""; sent++ {
		was, update := reply.Epoch, history.After(reply.Epoch)
		if room -= len(update); update == nil || room < 0 {
			break
		}
		if err = writeUpdate(c, update); err == nil {
			reply, err = readReply(c)
		}
		if reply.Epoch.Compare(was) <= 0 {
			break
		}
	}
	reply.Program = program
	return reply, err
}
