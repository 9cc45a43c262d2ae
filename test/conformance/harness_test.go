package conformance

import (
	"context"
	"os"
	"testing"

	"github.com/duobft/duobft/test/proctest"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
)

func TestMain(m *testing.M) { os.Exit(proctest.Main(m)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// patient ends with the test, or when something has plainly hung.
func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), proctest.Patience)
	t.Cleanup(cancel)
	return ctx
}

type gateway struct {
	*proctest.Process
	address string
}

func startGateway(t *testing.T, c *proctest.Cluster, flags ...string) gateway {
	return startGatewayAt(t, c, proctest.Reserve(t, 1).Addresses[0], flags...)
}

func startGatewayAt(t *testing.T, c *proctest.Cluster, address string, flags ...string) gateway {
	p := proctest.Command{Args: append([]string{"gateway", "--dir", c.ClientDir(), "--listen", address}, flags...)}.Start(t)
	p.WaitFor(t, "the cluster answers")
	return gateway{p, address}
}

// startOnReplica starts a replica that is not running, with a gateway.
func startOnReplica(t *testing.T, c *proctest.Cluster, id int, flags ...string) gateway {
	address := proctest.Reserve(t, 1).Addresses[0]
	args := []string{"serve", "--dir", c.ReplicaDir(id), "--etcd", address, "--client", c.ClientDir()}
	c.Replicas[id] = proctest.Command{Args: append(args, flags...)}.Start(t)
	c.Replicas[id].WaitFor(t, "the cluster answers")
	return gateway{c.Replicas[id], address}
}

// startKind starts a cluster with a gateway that is "plain", or on a "replica" or an "observer".
func startKind(t *testing.T, kind string) gateway {
	c := proctest.Init(t, 4)
	if c.Start(0, 1, 2); kind == "replica" {
		return startOnReplica(t, c, 3)
	}
	if c.Start(3); kind == "observer" {
		return startGateway(t, c, "--data", t.TempDir())
	}
	return startGateway(t, c)
}

func connect(t *testing.T, address string) *clientv3.Client {
	c := must(clientv3.New(clientv3.Config{Endpoints: []string{address}, Logger: zap.NewNop()}))
	t.Cleanup(func() { _ = c.Close() })
	return c
}
