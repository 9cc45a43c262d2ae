package testnet

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// PeerMessage is a message and its sender.
type PeerMessage struct {
	From int
	wire.Envelope
}

// ReplicaHandler records what a replica gets. It stops reading while the test does not take messages.
type ReplicaHandler struct {
	FromPeers   chan PeerMessage
	FromClients chan wire.ToReplica

	mu     sync.Mutex
	events []string
}

// NewReplicaHandler makes an empty ReplicaHandler.
func NewReplicaHandler() *ReplicaHandler {
	return &ReplicaHandler{FromPeers: make(chan PeerMessage), FromClients: make(chan wire.ToReplica)}
}

// FromPeer passes a message to FromPeers.
func (h *ReplicaHandler) FromPeer(ctx context.Context, from int, e wire.Envelope, _ int) error {
	return Offer(ctx, h.FromPeers, PeerMessage{from, e})
}

// FromClient passes a message to FromClients.
func (h *ReplicaHandler) FromClient(ctx context.Context, _ wire.Route, m wire.ToReplica, _ int) error {
	return Offer(ctx, h.FromClients, m)
}

// Attach records the event "attach".
func (h *ReplicaHandler) Attach(context.Context, wire.Route) error {
	h.record("attach")
	return nil
}

// Detach records the event "detach".
func (h *ReplicaHandler) Detach(wire.Route) { h.record("detach") }

// Info always answers with a final height of 9.
func (h *ReplicaHandler) Info(context.Context, crypt.PublicKey) (wire.Info, error) {
	return wire.Info{FinalHeight: 9, Details: &wire.Details{Program: cluster.FirstRules}}, nil
}

func (h *ReplicaHandler) record(event string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events = append(h.events, event)
}

// Events lists the events so far.
func (h *ReplicaHandler) Events() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.events)
}

// Chunk encodes a message that a test can know by its slot and size.
func Chunk(slot uint64, size int) link.Message {
	return link.Encode(wire.Envelope{Message: &wire.Chunk{Slot: slot, Entries: make([]byte, size)}})
}

// ExpectChunk requires that the next message from any peer is this Chunk.
func (h *ReplicaHandler) ExpectChunk(t *testing.T, from int, slot uint64, size int) {
	t.Helper()
	m := Next(t, h.FromPeers)
	if c := m.Message.(*wire.Chunk); m.From != from || c.Slot != slot || len(c.Entries) != size {
		t.Fatalf("got chunk %d of %d bytes from %d; want %d of %d from %d", c.Slot, len(c.Entries), m.From, slot, size, from)
	}
}

// ClientHandler records what a client gets.
type ClientHandler struct {
	// Changes has nil for each connection made, and an error for each one lost.
	Changes  chan error
	Messages chan wire.ToClient
}

// NewClientHandler makes an empty ClientHandler.
func NewClientHandler() *ClientHandler {
	return &ClientHandler{Changes: make(chan error, 16), Messages: make(chan wire.ToClient, 16)}
}

// Connected passes nil to Changes.
func (h *ClientHandler) Connected(int) { h.Disconnected(0, nil) }

// Disconnected passes err to Changes, unless that is full.
func (h *ClientHandler) Disconnected(_ int, err error) {
	select {
	case h.Changes <- err:
	default:
	}
}

// Receive passes each message to Messages.
func (h *ClientHandler) Receive(_ int, messages []wire.ToClient) {
	for _, m := range messages {
		h.Messages <- m
	}
}
