package gateway

import (
	"context"
	"errors"
	"sync"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// While maxPutCommands commands with puts are in flight, further puts are batched into one command.
// Each put still gets its own revision.
const (
	maxPutCommands = 8
	maxBatchedPut  = 8 << 10
)

// batchable reports whether a put is small, and asks for nothing that the store could refuse.
func batchable(r *pb.PutRequest) bool {
	return r.Lease == 0 && !r.PrevKv && !r.IgnoreValue && !r.IgnoreLease &&
		len(r.Key) > 0 && len(r.Key) <= kvop.MaxKey && len(r.Value) <= maxBatchedPut
}

// putQueue holds the puts of one commit level.
type putQueue struct {
	mu       sync.Mutex
	inFlight int
	waiting  *putBatch
}

type putBatch struct {
	ops []kvop.Op
	// These are set once done is closed. first is the revision of the first put.
	first int64
	err   error
	done  chan struct{}
}

// put runs a batchable put, and returns its revision.
func (g *Gateway) put(ctx context.Context, level client.Level, op kvop.Op) (int64, error) {
	q := &g.puts[level]
	q.mu.Lock()
	if q.inFlight < maxPutCommands {
		q.inFlight++
		q.mu.Unlock()
		defer g.putCommandDone(level)
		_, revision, err := g.at(level).one(ctx, op)
		return revision, err
	}
	if q.waiting == nil {
		q.waiting = &putBatch{done: make(chan struct{})}
	}
	b, place := q.waiting, int64(len(q.waiting.ops))
	if b.ops = append(b.ops, op); len(b.ops) == kvop.MaxOps {
		g.sendBatch(level)
	}
	q.mu.Unlock()

	// The batch runs even if ctx ends, so the put must count as a call until the batch is done.
	<-b.done
	if _, refused := errors.AsType[*client.AppError](b.err); refused {
		// The batch replaced more data than one command may, so none of its puts took effect.
		_, revision, err := g.at(level).one(ctx, op)
		return revision, err
	}
	return b.first + place, b.err
}

// sendBatch sends the waiting batch. The queue's lock is held.
func (g *Gateway) sendBatch(level client.Level) {
	q := &g.puts[level]
	b := q.waiting
	q.inFlight, q.waiting = q.inFlight+1, nil
	go func() {
		result, err := g.at(level)(g.drainCtx, kvop.Txn{Then: b.ops})
		b.first, b.err = result.Revision-int64(len(b.ops))+1, err
		close(b.done)
		g.putCommandDone(level)
	}()
}

func (g *Gateway) putCommandDone(level client.Level) {
	q := &g.puts[level]
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.inFlight--; q.waiting != nil {
		g.sendBatch(level)
	}
}
