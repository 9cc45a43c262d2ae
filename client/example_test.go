package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"os"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

func ExampleClient_Do() {
	dir, stop := startCounterCluster() // dir is as written by "duobft init"
	defer stop()

	c, err := client.Open(dir)
	check(err)
	defer func() { check(c.Close()) }()

	count, err := c.Do(context.Background(), []byte("add"), client.BFT)
	check(err)
	fmt.Printf("count: %s\n", count)

	_, err = c.Do(context.Background(), []byte("fail"), client.BFT)
	if refusal, ok := errors.AsType[*client.AppError](err); ok {
		fmt.Println("refused:", refusal.Message)
	}
	// Output:
	// count: 1
	// refused: told to fail
}

// One command, awaited at both levels: act on the hybrid answer, and settle on
// the BFT one.
func ExampleClient_Submit() {
	dir, stop := startCounterCluster()
	defer stop()

	c, err := client.Open(dir)
	check(err)
	defer func() { check(c.Close()) }()

	ctx := context.Background()
	call, err := c.Submit(ctx, []byte("add"))
	check(err)

	count, err := call.Wait(ctx, client.Hybrid)
	check(err)
	fmt.Printf("hybrid: %s\n", count)

	count, err = call.Wait(ctx, client.BFT)
	if undone, ok := errors.AsType[*client.UndoneError](err); ok {
		fmt.Println("a USIG is broken; the true result is", undone.Final)
		return
	}
	check(err)
	fmt.Printf("final: %s\n", count)
	// Output:
	// hybrid: 1
	// final: 1
}

func ExampleClient_Query() {
	dir, stop := startCounterCluster()
	defer stop()

	c, err := client.Open(dir)
	check(err)
	defer func() { check(c.Close()) }()

	ctx := context.Background()
	_, err = c.Do(ctx, []byte("add"), client.BFT)
	check(err)

	count, err := c.Query(ctx, []byte("count"), client.BFT)
	check(err)
	fmt.Printf("count: %s\n", count)
	// Output:
	// count: 1
}

func ExampleClient_Events() {
	dir, stop := startCounterCluster()
	defer stop()

	c, err := client.Open(dir)
	check(err)
	defer func() { check(c.Close()) }()

	ctx := context.Background()
	from, err := c.NextEvent(ctx)
	check(err)
	_, err = c.Do(ctx, []byte("emit"), client.BFT) // the application calls tx.Emit
	check(err)

	for event, err := range c.Events(ctx, from) {
		check(err)
		fmt.Printf("event %d: %s is %s\n", event.Position, event.Topic, event.Data)
		break // or wait for the next
	}
	// Output:
	// event 1: count is 1
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// startCounterCluster stands in for duobfttest, which needs a testing.TB.
func startCounterCluster() (clientDir string, stop func()) { return startCluster(cluster.Rules{}) }

func startCluster(rules cluster.Rules) (clientDir string, stop func()) {
	dir, err := os.MkdirTemp("", "duobft-example")
	check(err)
	plan := clusterdir.Plan{Rules: rules}
	plan.Faults = 1
	listeners := make([]net.Listener, 4)
	for i := range listeners {
		listeners[i], err = net.Listen("tcp", "127.0.0.1:0")
		check(err)
		plan.Addresses = append(plan.Addresses, listeners[i].Addr().String())
	}
	_, err = clusterdir.Init(dir, plan)
	check(err)
	nodes := make([]*duobft.Node, len(listeners))
	for i := range nodes {
		nodes[i], err = duobft.Start(clusterdir.ReplicaDir(dir, i), counter,
			duobft.WithListener(listeners[i]), duobft.WithLogger(slog.New(slog.DiscardHandler)))
		check(err)
	}
	return clusterdir.ClientDir(dir), func() {
		for _, node := range nodes {
			check(node.Stop())
		}
		check(os.RemoveAll(dir))
	}
}
