package serve

import (
	"context"
	"errors"
	"fmt"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/node"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Service is something that a process serves from its own node, such as an API.
type Service struct {
	// ClientDir is the directory of the node's own client.
	ClientDir string
	// Run serves until ctx ends. The node is stopped after it has returned.
	Run func(ctx context.Context, n Node) error
}

// Node is a Service's node. It is like a duobft.Node, and also gives access to the node's metrics.
type Node struct{ *node.Node }

// Client returns the node's own client.
func (n Node) Client() *client.Client {
	own, _ := n.Node.Client().(*client.Client)
	return own
}

// Read is [duobft.Node.Read].
func (n Node) Read(ctx context.Context, level client.Level, read func(*duobft.Tx) error) error {
	wanted := wire.Final
	if level == client.Hybrid {
		wanted = wire.Hybrid
	} else if level == client.BFT && n.Protocol() == cluster.MinBFT {
		return client.ErrNoBFT
	}
	return n.Node.Read(ctx, wanted, level == client.Stale, func(tx *state.Tx) error { return read((*duobft.Tx)(tx)) })
}

// Observe runs o.Service on an observer that keeps its data in dir, until ctx ends or either fails.
// It ignores the options that are about replicas.
func Observe(ctx context.Context, dir string, o Options) error {
	tuneCollector()
	observer, err := node.Observe(dir, o.forNode())
	if err != nil {
		return err
	}
	ctx, halt := context.WithCancel(ctx)
	defer halt()
	go func() {
		<-observer.Done()
		halt()
	}()
	err = o.Service.Run(ctx, Node{observer})
	if stopErr := observer.Stop(); stopErr != nil {
		err = errors.Join(err, fmt.Errorf("the observer in %s failed: %w", dir, stopErr))
	}
	return err
}
