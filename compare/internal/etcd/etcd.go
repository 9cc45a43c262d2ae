// Package etcd runs three members of etcd, and has the client for every system with etcd's API.
package etcd

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/duobft/duobft/compare/internal/proc"
	"github.com/duobft/duobft/compare/internal/reads"
	"github.com/duobft/duobft/internal/ops/bench"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
)

const members = 3

// Cluster is a set of servers of etcd's API.
type Cluster struct {
	// Leader is the address that clients use.
	Leader string
	// Another gives the address of a second server, which runs until stop is called.
	Another func(ctx context.Context) (address string, stop func(), err error)
}

// Start returns once the members have a leader.
func Start(ctx context.Context, group *proc.Group, binary string) (*Cluster, error) {
	addresses, err := proc.Addresses(2 * members)
	if err != nil {
		return nil, err
	}
	clients, peers := addresses[:members], addresses[members:]
	var initial []string
	for i, peer := range peers {
		initial = append(initial, fmt.Sprintf("member-%d=http://%s", i, peer))
	}
	for i := range members {
		name, client, peer := fmt.Sprintf("member-%d", i), "http://"+clients[i], "http://"+peers[i]
		if err := group.Start(binary, "--name", name, "--data-dir", filepath.Join(group.Dir, name),
			"--listen-client-urls", client, "--advertise-client-urls", client,
			"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
			"--initial-cluster", strings.Join(initial, ","),
			"--quota-backend-bytes", "8589934592", "--log-level", "error"); err != nil {
			return nil, err
		}
	}
	c, err := Await(ctx, group, clients)
	c.Another = func(context.Context) (string, func(), error) {
		return clients[(slices.Index(clients, c.Leader)+1)%members], func() {}, nil
	}
	return c, err
}

// Await returns once one of the servers at these client addresses leads.
func Await(ctx context.Context, group *proc.Group, clients []string) (*Cluster, error) {
	c := new(Cluster)
	return c, group.Await(ctx, func(ctx context.Context) error {
		for _, address := range clients {
			leader, err := leads(ctx, address)
			if err != nil {
				return err
			} else if leader {
				c.Leader = address
			}
		}
		if c.Leader == "" {
			return errors.New("no member leads")
		}
		return nil
	})
}

func leads(ctx context.Context, address string) (bool, error) {
	c, err := Dial(address, 1)
	if err != nil {
		return false, err
	}
	defer c.Close()
	status, err := etcdserverpb.NewMaintenanceClient(c.conns[0]).Status(ctx, &etcdserverpb.StatusRequest{})
	if err != nil {
		return false, err
	}
	return status.Leader == status.Header.MemberId, nil
}

// Open opens a connection for each identity.
func (c *Cluster) Open(_ context.Context, identities int) (reads.Store, func(), error) {
	client, err := Dial(c.Leader, identities)
	return client, client.Close, err
}

// Connect is Open for a load that only writes.
func (c *Cluster) Connect(ctx context.Context, identities int) (bench.Target, func(), error) {
	store, disconnect, err := c.Open(ctx, identities)
	return func(ctx context.Context, w bench.Write) error {
		_, err := store.Put(ctx, w)
		return err
	}, disconnect, err
}
