package gateway

import (
	"context"
	"fmt"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// levelKey is the gRPC metadata key that sets a call's commit level.
const levelKey = "duobft-commit"

func (g *Gateway) level(ctx context.Context) (client.Level, error) {
	values := metadata.ValueFromIncomingContext(ctx, levelKey)
	if len(values) == 0 {
		return g.options.Level, nil
	}
	switch value := values[len(values)-1]; value {
	case client.BFT.String():
		return client.BFT, nil
	case client.Hybrid.String():
		return client.Hybrid, nil
	default:
		return 0, status.Errorf(codes.InvalidArgument, "duobft: the metadata %s is %.40q: use bft or hybrid", levelKey, value)
	}
}

// runner runs a transaction. If the application refuses it with an error that etcd also has, the
// returned error matches the one in package kvop.
type runner func(context.Context, kvop.Txn) (kvop.Result, error)

// one runs a single operation, and returns its response and the store's revision.
func (run runner) one(ctx context.Context, op kvop.Op) (kvop.Response, int64, error) {
	result, err := run(ctx, kvop.Txn{Then: []kvop.Op{op}})
	if err != nil {
		return kvop.Response{}, 0, err
	}
	if len(result.Responses) != 1 {
		return kvop.Response{}, 0, kvcall.ErrBadResult
	}
	return result.Responses[0], result.Revision, nil
}

// at returns a runner for which each transaction stands alone. One that may write is a command.
func (g *Gateway) at(level client.Level) runner {
	return func(ctx context.Context, txn kvop.Txn) (result kvop.Result, err error) {
		if g.options.Node != nil && txn.ReadOnly() {
			err = g.read(ctx, level, func(run runner) (err error) {
				result, err = run(ctx, txn)
				return err
			})
			return result, err
		}
		ctx, cancel := context.WithTimeout(ctx, commandTimeout)
		defer cancel()
		data, err := kvcall.Run(ctx, g.options.Client, level, txn)
		return g.decode(level, data, err)
	}
}

// runFinal runs a single operation at the strongest level.
func (g *Gateway) runFinal(ctx context.Context, op kvop.Op) (kvop.Response, int64, error) {
	return g.at(client.Strongest).one(ctx, op)
}

// inLog is a runner that makes a command even of a read.
func (g *Gateway) inLog(ctx context.Context, txn kvop.Txn) (kvop.Result, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	data, err := g.options.Client.Do(ctx, txn.Encode(), client.Strongest)
	return g.decode(client.Strongest, data, err)
}

// read calls use with a runner for the reads of one call. With a node they all run on one snapshot,
// on this goroutine. Otherwise each is a query.
func (g *Gateway) read(ctx context.Context, level client.Level, use func(runner) error) (err error) {
	if g.options.Node == nil {
		return use(g.at(level))
	}
	defer func() {
		// The store panics at another application's records, and the process may be a replica.
		if cause := recover(); cause != nil {
			err = &client.AppError{Message: fmt.Sprintf("the read failed: %.200v", cause)}
		}
	}()
	// This limits only the wait for a snapshot. Each run on it ends with its own context.
	fresh, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	return g.options.Node.Read(fresh, level, func(tx *duobft.Tx) error {
		return use(func(ctx context.Context, txn kvop.Txn) (kvop.Result, error) {
			if ctx.Err() != nil {
				return kvop.Result{}, ctx.Err()
			}
			data, err := g.turns.run(ctx, tx, txn.Encode())
			if err != nil {
				err = &client.AppError{Message: err.Error()}
			}
			return g.decode(level, data, err)
		})
	})
}

// decode decodes a result, and notes its revision.
func (g *Gateway) decode(level client.Level, data []byte, err error) (kvop.Result, error) {
	if err != nil {
		return kvop.Result{}, withKind(err)
	}
	result, err := kvop.DecodeResult(data)
	seen := &g.seenFinal
	if level == client.Hybrid {
		seen = &g.seenHybrid
	}
	for old := seen.Load(); old < result.Revision && !seen.CompareAndSwap(old, result.Revision); {
		old = seen.Load()
	}
	return result, err
}
