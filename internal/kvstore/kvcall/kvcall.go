// Package kvcall sends the key-value store's transactions to a cluster, for package kv and the etcd
// gateway. [Run] sends those that cannot write as queries, and the others through the log.
package kvcall

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/internal/protocol/state"
)

// Cluster is the part of a *client.Client that the store's reads, writes and watches use.
type Cluster interface {
	Do(ctx context.Context, command []byte, level client.Level) ([]byte, error)
	Query(ctx context.Context, query []byte, level client.Level) ([]byte, error)
	NextEvent(ctx context.Context) (uint64, error)
	Events(ctx context.Context, from uint64) iter.Seq2[client.Event, error]
}

type queriesOnlyKey struct{}

// QueriesOnly returns a context in which a read never goes through the log, where an application could write.
func QueriesOnly(ctx context.Context) context.Context {
	return context.WithValue(ctx, queriesOnlyKey{}, true)
}

// Run runs a transaction, and returns its encoded result.
func Run(ctx context.Context, c Cluster, level client.Level, txn kvop.Txn) ([]byte, error) {
	command := txn.Encode()
	if !txn.ReadOnly() {
		return c.Do(ctx, command, level)
	}
	data, err := c.Query(ctx, command, level)
	if !needsLog(err) || ctx.Value(queriesOnlyKey{}) != nil {
		return data, err
	}
	if level == client.Stale {
		level = client.Strongest
	}
	for { // a read whose result was lost can safely be repeated
		data, err = c.Do(ctx, command, level)
		if !errors.Is(err, client.ErrResultForgotten) && !errors.Is(err, client.ErrExpired) {
			return data, err
		}
	}
}

// needsLog reports whether a query failed where the same command would not.
func needsLog(err error) bool {
	if refused, ok := errors.AsType[*client.AppError](err); ok {
		// An application that embeds the store may write records of its own with each command.
		return refused.Message == state.ErrReadOnly.Error()
	}
	return errors.Is(err, client.ErrNotUpgraded) || errors.Is(err, client.ErrTooLarge)
}

// ErrBadResult means that a result has the wrong number of parts for its command.
var ErrBadResult = fmt.Errorf("%w: the result does not fit the command; check that the cluster runs kv.App", kvop.ErrMalformed)

// One runs a single operation, and returns its response and the store's revision.
func One(ctx context.Context, c Cluster, level client.Level, op kvop.Op) (kvop.Response, int64, error) {
	data, err := Run(ctx, c, level, kvop.Txn{Then: []kvop.Op{op}})
	if err != nil {
		return kvop.Response{}, 0, err
	}
	result, err := kvop.DecodeResult(data)
	if err != nil || len(result.Responses) != 1 {
		return kvop.Response{}, 0, ErrBadResult
	}
	return result.Responses[0], result.Revision, nil
}
