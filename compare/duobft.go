package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/compare/internal/etcd"
	"github.com/duobft/duobft/compare/internal/proc"
	"github.com/duobft/duobft/compare/internal/reads"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/bench"
	"github.com/duobft/duobft/internal/ops/bench/kvtarget"
)

const replicas = 4

// build compiles a program as a user would: in its own module, with its own versions.
// The module is a directory of the checkout.
func (r *run) build(ctx context.Context, name, module, pkg string) (string, error) {
	fmt.Fprintln(os.Stderr, "Building", name)
	root, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/duobft/duobft").Output()
	if err != nil {
		return "", fmt.Errorf("finding the checkout (run this as `go run -C compare .`): %w", err)
	}
	binary := filepath.Join(r.scratch, name)
	cmd := exec.CommandContext(ctx, "go", "build", "-C", filepath.Join(strings.TrimSpace(string(root)), module), "-o", binary, pkg)
	cmd.Env = append(cmd.Environ(), "GOTMPDIR="+r.scratch)
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", name, err, output)
	}
	return binary, nil
}

type duoCluster struct {
	clientDir string
	primary   int
}

// startDuoBFT runs four replicas with default settings, whose cluster file lists a key for each identity.
// If there are etcdAddresses, each replica serves the API of etcd at its own.
func (r *run) startDuoBFT(ctx context.Context, group *proc.Group, identities int, etcdAddresses []string) (*duoCluster, error) {
	addresses, err := proc.Addresses(replicas)
	if err != nil {
		return nil, err
	}
	names := make([]string, identities)
	for i := range names {
		names[i] = fmt.Sprint("c", i)
	}
	dir := filepath.Join(group.Dir, "cluster")
	if output, err := exec.CommandContext(ctx, r.binary, "init", "--dir", dir,
		"--hosts", strings.Join(addresses, ","), "--clients", strings.Join(names, ",")).CombinedOutput(); err != nil {
		return nil, fmt.Errorf("duobft init: %w\n%s", err, output)
	}
	c := &duoCluster{clientDir: clusterdir.ClientDir(dir)}
	for i := range replicas {
		args := []string{"serve", "--dir", clusterdir.ReplicaDir(dir, i)}
		if etcdAddresses != nil {
			args = append(args, "--etcd", etcdAddresses[i], "--client", c.clientDir)
		}
		if err := r.launch(group, fmt.Sprint("replica-", i), args...); err != nil {
			return nil, err
		}
	}
	return c, group.Await(ctx, c.findPrimary)
}

// launch starts one of DuoBFT's servers, which with --profile serves profiles too.
func (r *run) launch(group *proc.Group, name string, args ...string) error {
	if r.profile == "" {
		return group.Start(r.binary, args...)
	}
	addresses, err := proc.Addresses(1)
	if err != nil {
		return err
	}
	if err := group.Start(r.binary, append(args, "--metrics", addresses[0], "--pprof")...); err != nil {
		return err
	}
	group.ServesProfiles(name, addresses[0])
	return nil
}

// startReplicas runs four replicas that each serve etcd's API. Clients use the primary, as they use etcd's leader.
func (r *run) startReplicas(ctx context.Context, group *proc.Group) (*etcd.Cluster, error) {
	addresses, err := proc.Addresses(replicas)
	if err != nil {
		return nil, err
	}
	c, err := r.startDuoBFT(ctx, group, 1, addresses)
	if err != nil {
		return nil, err
	}
	servers, err := etcd.Await(ctx, group, addresses[c.primary:][:1])
	servers.Another = func(ctx context.Context) (string, func(), error) {
		backup, err := etcd.Await(ctx, group, addresses[(c.primary+1)%replicas:][:1])
		return backup.Leader, func() {}, err
	}
	return servers, err
}

// startGateway runs one gateway, plain or an observer, in front of four replicas. A second one runs only while it is needed.
func (r *run) startGateway(ctx context.Context, group *proc.Group, system string) (*etcd.Cluster, error) {
	c, err := r.startDuoBFT(ctx, group, 1, nil)
	if err != nil {
		return nil, err
	}
	start := func(ctx context.Context) (string, func(), error) {
		addresses, err := proc.Addresses(1)
		if err != nil {
			return "", nil, err
		}
		process := group.Len()
		name, args := fmt.Sprint(system, "-", process-replicas), []string{"gateway", "--dir", c.clientDir, "--listen", addresses[0]}
		if system == observer {
			args = append(args, "--data", filepath.Join(group.Dir, name))
		}
		if err := r.launch(group, name, args...); err != nil {
			return "", nil, err
		}
		_, err = etcd.Await(ctx, group, addresses)
		return addresses[0], func() { group.Kill(process) }, err
	}
	address, _, err := start(ctx)
	return &etcd.Cluster{Leader: address, Another: start}, err
}

// findPrimary fails unless every replica answers.
func (c *duoCluster) findPrimary(ctx context.Context) error {
	conn, err := client.Open(c.clientDir)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	status, err := conn.Status(ctx)
	if err != nil {
		return err
	}
	c.primary = -1
	for _, replica := range status.Replicas {
		if !replica.Reachable {
			return fmt.Errorf("replica %d: %s", replica.ID, replica.Error)
		} else if replica.Primary {
			c.primary = replica.ID
		}
	}
	if c.primary < 0 {
		return errors.New("no replica is the primary")
	}
	return nil
}

// sharedConnections is as many as the other systems' clients use.
const sharedConnections = 4

func (c *duoCluster) open(ctx context.Context, identities int) (*kvtarget.Target, error) {
	target, err := kvtarget.Open(ctx, c.clientDir, identities, sharedConnections, callTimeout)
	if err == nil && target.Keys != identities {
		target.Close()
		return nil, fmt.Errorf("%d identities have only %d keys", identities, target.Keys)
	}
	return target, err
}

func (c *duoCluster) Connect(ctx context.Context, identities int) (bench.Target, func(), error) {
	target, err := c.open(ctx, identities)
	return target.Write, target.Close, err
}

func (c *duoCluster) Open(ctx context.Context, identities int) (reads.Store, func(), error) {
	target, err := c.open(ctx, identities)
	return duoStore{target}, target.Close, err
}

// duoStore is DuoBFT's own client, which has no state.
type duoStore struct{ *kvtarget.Target }

func (s duoStore) Put(ctx context.Context, w bench.Write) (int64, error) {
	return s.Store(w).Put(ctx, string(w.Key), w.Value)
}

func (s duoStore) Get(ctx context.Context, w bench.Write) ([]byte, int64, error) {
	entry, _, err := s.Store(w).Get(ctx, string(w.Key))
	return entry.Value, entry.ModRevision, err
}
