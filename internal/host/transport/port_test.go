package transport

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/testnet"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func TestStalePartyIsNotOfTheWrongCluster(t *testing.T) {
	r := newRig(t, 1)
	h := r.serve(0)
	ahead, recovered := *r.Config, *r.Config
	ahead.Number++
	recovered.Recoveries = cluster.Recoveries{{View: 3}}
	rekeyed := ahead
	rekeyed.Replicas = slices.Clone(ahead.Replicas)
	rekeyed.Replicas[0].Identity = testnet.Public(crypt.Seed{9})
	for name, u := range map[string]*user{
		"another configuration": r.client(&ahead, testnet.ClientSeed(0), 0),
		"a recovery order":      r.client(&recovered, testnet.ClientSeed(0), 0),
		"the client's key":      r.client(&ahead, crypt.Seed{9}, 0),
		"the replica's key":     r.client(&rekeyed, testnet.ClientSeed(0), 0),
	} {
		if err := testnet.Next(t, u.Changes); !errors.Is(err, ErrOtherEpoch) || errors.Is(err, ErrWrongCluster) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	// The epoch is checked again inside TLS.
	_, err := r.Open(testnet.ClientSeed(0), testnet.AsClient(&ahead))
	if !errors.Is(new(link.Link).Explain(err), ErrOtherEpoch) {
		t.Errorf("got %v", err)
	}
	if events := h.Events(); len(events) > 0 {
		t.Fatalf("a party of another epoch got in: %v", events)
	}
}

func TestReplicaThatRefusesLinksSaysWhy(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for reason, refuse := range map[string]func(*Port){"holds no identity key": (*Port).Wait, "is stopping": func(p *Port) { p.Linger(ended) }} {
		r, history := newRig(t, 0), testnet.NewHistory(t, 0)
		listener := testnet.Listen(t)
		p, err := OpenPort(PortOptions{Listener: listener, Dial: testnet.RefuseDial, History: history, Follower: noChanges{}, Log: slog.New(slog.DiscardHandler)})
		testnet.Must(t, err)
		t.Cleanup(p.Close)
		refuse(p)
		r.Dial = testnet.DialOnly(listener)
		err = testnet.Next(t, r.client(history.Current(), testnet.ClientSeed(0), 0).Changes)
		if err == nil || errors.Is(err, ErrWrongCluster) || errors.Is(err, ErrOtherEpoch) || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}

func TestLastMessagesLeaveAfterAMove(t *testing.T) {
	r := newRig(t, 2)
	r.Limits.Grace = time.Hour
	h, peer, u := r.serve(0), r.serve(1), r.client(r.Config, testnet.ClientSeed(0), 0)
	h.awaitLink(t, 1)
	testnet.Must(t, testnet.Next(t, u.Changes))
	testnet.Must(t, testnet.Next(t, u.Changes))
	for slot := range uint64(8) {
		h.Send(1, testnet.Chunk(slot, 1<<20))
	}
	h.Answer(wire.Route{Client: testnet.Public(testnet.ClientSeed(0))}, wire.EncodeToClient(&wire.Busy{}))
	h.port.Move(testnet.NewHistory(t, 1))
	for slot := range uint64(8) {
		peer.ExpectChunk(t, 0, slot, 1<<20)
	}
	if err := testnet.Next(t, u.Changes); !errors.Is(err, ErrOtherEpoch) || len(u.Messages) != 1 {
		t.Fatalf("the client got %d messages, and then %v", len(u.Messages), err)
	}
}

func TestLargestReadsAndTunnelsGetThroughAMove(t *testing.T) {
	r := newRig(t, 1)
	r.Limits.Grace = time.Hour
	h, u := r.serve(0), r.client(r.Config, testnet.ClientSeed(0), 0)
	testnet.Must(t, testnet.Next(t, u.Changes))
	u.Send(0, &wire.Query{Level: wire.Final, Bodies: [][]byte{make([]byte, wire.MaxQuery)}})
	if q := testnet.Next(t, h.FromClients).(*wire.Query); len(q.Bodies[0]) != wire.MaxQuery {
		t.Fatalf("the query has %d bytes", len(q.Bodies[0]))
	}

	answers := []wire.ToClient{
		&wire.QueryReply{Results: []wire.Result{{Outcome: wire.OK, Value: make([]byte, 1<<20)}, {Outcome: wire.OK, Value: make([]byte, wire.MaxResult)}}},
		&wire.Events{From: 1, Events: []wire.Event{{Data: make([]byte, wire.MaxEvent)}, {Data: make([]byte, wire.MaxEvent)}}},
		&wire.Tunnel{Envelope: wire.Envelope{Message: &wire.Chunk{Entries: make([]byte, wire.MaxPayload)}}},
	}
	for _, m := range answers {
		h.Answer(wire.Route{Client: testnet.Public(testnet.ClientSeed(0))}, wire.EncodeToClient(m))
	}
	h.port.Move(testnet.NewHistory(t, 1))
	if err := testnet.Next(t, u.Changes); !errors.Is(err, ErrOtherEpoch) || len(u.Messages) != len(answers) {
		t.Fatalf("the client got %d messages, and then %v", len(u.Messages), err)
	}
	for _, m := range answers {
		if !bytes.Equal(wire.EncodeToClient(<-u.Messages), wire.EncodeToClient(m)) {
			t.Errorf("%T changed on the way", m)
		}
	}
}

func TestHealthyPeersDialOnlyTheirLinks(t *testing.T) {
	r := newRig(t, 2)
	var dials atomic.Int64
	r.Dial = func(ctx context.Context, address string) (net.Conn, error) {
		dials.Add(1)
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}
	hosts := []*host{r.serve(0), r.serve(1)}
	for from, h := range hosts {
		h.awaitLink(t, 1-from)
		h.Broadcast(testnet.Chunk(1, 0))
		hosts[1-from].ExpectChunk(t, from, 1, 0)
	}
	if dials.Load() != 2 {
		t.Fatalf("%d connections for 2 links", dials.Load())
	}
}
