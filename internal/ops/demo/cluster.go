package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os/exec"
	"time"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/kvapp"
	"github.com/duobft/duobft/internal/ops/linkdelay"
	"github.com/duobft/duobft/internal/ops/localhost"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/kv"
)

func newCluster(dir string) (*localhost.Ports, error) {
	ports, err := localhost.Reserve(replicas)
	if err != nil {
		return nil, err
	}
	plan := clusterdir.Plan{Settings: cluster.Settings{Faults: clusterdir.MostFaults}, Rules: kvapp.Application.Rules(), Addresses: ports.Addresses}
	if _, err := clusterdir.Init(dir, plan); err != nil {
		ports.Release()
		return nil, err
	}
	return ports, nil
}

// processes is a cluster whose replicas can really be killed.
type processes struct {
	dir     string
	ports   *localhost.Ports
	serve   func(dir string) *exec.Cmd
	running [replicas]*localhost.Process
	logs    [replicas]bytes.Buffer
}

func startProcesses(dir string, serve func(dir string) *exec.Cmd) (*processes, error) {
	ports, err := newCluster(dir)
	if err != nil {
		return nil, err
	}
	p := &processes{dir: dir, ports: ports, serve: serve}
	for id := range replicas {
		if err := p.start(id); err != nil {
			return nil, errors.Join(err, p.close(true))
		}
	}
	return p, nil
}

func (p *processes) start(id int) (err error) {
	cmd := p.serve(clusterdir.ReplicaDir(p.dir, id))
	cmd.Stderr = &p.logs[id]
	p.running[id], err = localhost.Start(cmd)
	return err
}

func (p *processes) open() (*client.Client, error) { return client.Open(clusterdir.ClientDir(p.dir)) }

// close kills the replicas. After a failure it gives the logs of those that had ended by themselves.
func (p *processes) close(failed bool) (err error) {
	defer p.ports.Release()
	for id, process := range p.running {
		if process == nil {
			continue
		}
		if process.Kill(); failed && process.Wait() > 0 {
			err = errors.Join(err, fmt.Errorf("replica %d had stopped:\n%s", id, &p.logs[id]))
		}
	}
	return err
}

// withDistantCluster runs a cluster in this process, where its links and its client's can be delayed.
func withDistantCluster(dir string, oneWay time.Duration, use func(*client.Client) error) error {
	ports, err := newCluster(dir)
	if err != nil {
		return err
	}
	defer ports.Release()
	dial := linkdelay.Dialer(oneWay)
	// With every port open first, no dial fails and has to wait for a retry.
	var listeners [replicas]net.Listener
	for id, address := range ports.Addresses {
		if listeners[id], err = new(net.ListenConfig).Listen(context.Background(), "tcp", address); err != nil {
			return err
		}
		defer func() { _ = listeners[id].Close() }()
	}
	for id, listener := range listeners {
		node, err := duobft.Start(clusterdir.ReplicaDir(dir, id), kv.App, duobft.WithApplication(kv.Application()),
			duobft.WithListener(listener), duobft.WithDialer(dial), duobft.WithLogger(slog.New(slog.DiscardHandler)))
		if err != nil {
			return err
		}
		defer func() { _ = node.Stop() }()
	}
	c, err := client.Open(clusterdir.ClientDir(dir), client.WithDialer(dial))
	if err != nil {
		return err
	}
	defer func() { _ = c.Close() }()
	return use(c)
}
