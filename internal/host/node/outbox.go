package node

import (
	"context"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// The loop waits when outboxBytes wait for the disk. Each Output also counts as outputOverhead
// bytes, which bounds their number.
const (
	outboxBytes    = 32 << 20
	outputOverhead = 16 << 10
)

// network is the sending half of a transport.Server.
type network interface {
	Send(to int, message transport.Message)
	Broadcast(message transport.Message)
	Answer(to wire.Route, message []byte)
}

// encodedOutput is an Output whose messages are encoded. A message for many peers is encoded once.
type encodedOutput struct {
	sync    bool
	asks    []usig.Request
	sends   []encoded[int, transport.Message]
	answers []encoded[wire.Route, []byte]
	// calls must not block.
	calls []func()
	cost  int64
}

type encoded[A, M any] struct {
	to      A
	message M
}

func encodeOutput(o replica.Output) encodedOutput {
	p := encodedOutput{
		sync: o.Sync, asks: o.Asks,
		sends: make([]encoded[int, transport.Message], len(o.Sends)), answers: make([]encoded[wire.Route, []byte], len(o.Answers)),
	}
	size := outputOverhead
	for i, s := range o.Sends {
		if i > 0 && s.Envelope == o.Sends[i-1].Envelope {
			p.sends[i] = encoded[int, transport.Message]{s.To, p.sends[i-1].message}
			continue
		}
		p.sends[i] = encoded[int, transport.Message]{s.To, transport.Encode(s.Envelope)}
		size += len(p.sends[i].message.Bytes)
	}
	for i, a := range o.Answers {
		p.answers[i] = encoded[wire.Route, []byte]{a.To, wire.EncodeToClient(a.Message)}
		size += len(p.answers[i].message)
	}
	p.cost = int64(min(size, outboxBytes))
	return p
}

// outbox releases Outputs in order, each after the sync that it needs. One sync
// serves all that were drained before it began.
type outbox struct {
	// An observer has tunnel in place of a network.
	network network
	tunnel  func([]replica.Send)
	// own takes the messages for the node's own client, if it has one.
	own  func([]wire.ToClient)
	sync func() error
	room *semaphore.Weighted
	wake chan struct{}
	// asks has room for one batch, because a core has at most one out at its USIG.
	asks chan []usig.Request
	// nonces is the same for statuses, which need no sync and so wait for nothing.
	nonces chan []crypt.Digest

	mu      sync.Mutex
	waiting []encodedOutput
	held    int // those waiting, and those that run has taken
}

func newOutbox(network network, sync func() error) *outbox {
	return &outbox{
		network: network, sync: sync, room: semaphore.NewWeighted(outboxBytes),
		wake: make(chan struct{}, 1), asks: make(chan []usig.Request, 1), nonces: make(chan []crypt.Digest, 1),
	}
}

// put is called by the loop alone. It blocks only if the disk is far behind. The calls are made when
// the Output is released.
func (b *outbox) put(ctx context.Context, o replica.Output, calls ...func()) error {
	if len(o.Nonces) > 0 {
		b.nonces <- o.Nonces
	}
	if sends := o.Sends; b.tunnel != nil && len(sends) > 0 {
		o.Sends, calls = nil, append(calls, func() { b.tunnel(sends) })
	}
	if own := o.Own; len(own) > 0 {
		calls = append(calls, func() { b.own(own) })
	}
	if !o.Sync && len(o.Sends) == 0 && len(o.Answers) == 0 && len(o.Asks) == 0 && len(calls) == 0 {
		return nil
	}
	p := encodeOutput(o)
	p.calls = calls
	return b.add(ctx, p)
}

// putCalls is like put, for functions that are to run when an Output would be released.
func (b *outbox) putCalls(ctx context.Context, sync bool, calls []func()) error {
	if len(calls) == 0 {
		return nil
	}
	return b.add(ctx, encodedOutput{sync: sync, calls: calls, cost: outputOverhead})
}

func (b *outbox) add(ctx context.Context, p encodedOutput) error {
	b.mu.Lock()
	direct := !p.sync && b.held == 0
	b.mu.Unlock()
	if direct {
		b.release(p)
		return nil
	}
	if err := b.room.Acquire(ctx, p.cost); err != nil {
		return err
	}
	b.mu.Lock()
	b.waiting = append(b.waiting, p)
	b.held++
	b.mu.Unlock()
	signal(b.wake)
	return nil
}

// flush waits until everything has been released. Nothing may be put afterward.
func (b *outbox) flush(ctx context.Context) error { return b.room.Acquire(ctx, outboxBytes) }

// run syncs the store and releases what waited for the sync. After a failed sync it releases
// nothing more.
func (b *outbox) run(ctx context.Context) error {
	var group []encodedOutput
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-b.wake:
		}
		b.mu.Lock()
		group, b.waiting = b.waiting, group[:0]
		b.mu.Unlock()

		firstSync := slices.IndexFunc(group, func(p encodedOutput) bool { return p.sync })
		for i, p := range group {
			if i == firstSync {
				if err := b.sync(); err != nil {
					return err
				}
			}
			if ctx.Err() != nil {
				return nil
			}
			b.release(p)
			b.room.Release(p.cost)
		}
		b.mu.Lock()
		b.held -= len(group)
		b.mu.Unlock()
		clear(group)
	}
}

func (b *outbox) release(p encodedOutput) {
	if len(p.asks) > 0 {
		b.asks <- p.asks
	}
	for _, s := range p.sends {
		if s.to == replica.Everyone {
			b.network.Broadcast(s.message)
		} else {
			b.network.Send(s.to, s.message)
		}
	}
	for _, a := range p.answers {
		b.network.Answer(a.to, a.message)
	}
	for _, call := range p.calls {
		call()
	}
}
