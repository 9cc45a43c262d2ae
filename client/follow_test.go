package client_test

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// change has the administrator approve an edit, and c submit it.
func change(t *testing.T, in *duobfttest.Cluster, c *client.Client, edit func(next *cluster.Config)) error {
	t.Helper()
	return changeIn(t, clusterdir.AdminDir(filepath.Dir(in.ClientDir(""))), c, edit)
}

func changeIn(t *testing.T, adminDir string, c *client.Client, edit func(next *cluster.Config)) error {
	t.Helper()
	admin, err := clusterdir.LoadAdmin(adminDir)
	must(t, err)
	current := client.Core(c).History().Current()
	next := current.Draft(membership.Now)
	edit(next)
	clusterdir.Sort(next)
	proposal := membership.NewChange(current, next)
	proposal.Approve(crypt.NewSigner(admin.Key))
	return client.Core(c).Change(limited(t), proposal.Encode())
}

func revoke(name string) func(*cluster.Config) {
	return func(next *cluster.Config) {
		next.Clients = slices.DeleteFunc(next.Clients, func(c cluster.Client) bool { return c.Name == name })
	}
}

func copyOf(t *testing.T, dir string) string {
	t.Helper()
	clone := t.TempDir()
	for _, name := range []string{clusterdir.ClusterFile, clusterdir.ClientKeyFile} {
		data, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		must(t, os.WriteFile(filepath.Join(clone, name), data, 0o600))
	}
	return clone
}

func open(t *testing.T, dir string, options ...client.Option) *client.Client {
	t.Helper()
	c, err := client.Open(dir, options...)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func TestFollowingUnderLoad(t *testing.T) {
	in := duobfttest.Start(t, counter, duobfttest.WithReplicas(5), duobfttest.WithClients("alice", "bob", "carol"))
	stale, anchor := copyOf(t, in.ClientDir("bob")), filepath.Join(in.ClientDir(""), clusterdir.ClusterFile)
	alice, carol := in.Client("alice"), in.Client("carol")
	bob := in.Client("bob", client.WithConnectionsOf(carol))
	_, before, err := alice.DoWithReceipt(limited(t), []byte("who"))
	must(t, err)

	var (
		answered atomic.Int64
		counts   sync.Map
		stop     atomic.Bool
		callers  sync.WaitGroup
	)
	defer callers.Wait()
	defer stop.Store(true)
	for i := range 8 {
		callers.Go(func() {
			for !stop.Load() {
				got, err := []*client.Client{alice, bob}[i%2].Do(limited(t), []byte("add"), []client.Level{client.Hybrid, client.BFT}[i/2%2])
				if _, repeated := counts.LoadOrStore(string(got), true); err != nil || repeated {
					t.Errorf("got %q, %v", got, err)
					return
				}
				answered.Add(1)
			}
		})
	}
	rotate := func(next *cluster.Config) {
		for i := range next.Replicas[:2] {
			dir := clusterdir.ReplicaDir(filepath.Dir(in.ClientDir("")), next.Replicas[i].ID)
			_, next.Replicas[i].Identity, err = clusterdir.AddKey(dir, clusterdir.IdentityKeyFile)
			must(t, err)
		}
	}
	removePrimary := func(next *cluster.Config) { next.Replicas = next.Replicas[1:] }
	// Carol's key made the connections that Bob is on.
	for _, edit := range []func(*cluster.Config){removePrimary, rotate, revoke("carol")} {
		must(t, change(t, in, alice, edit))
		goal := answered.Load() + 30
		eventually(t, "commands are answered", func() bool { return answered.Load() >= goal })
	}
	stop.Store(true)
	callers.Wait()
	expect(t, bob, client.BFT, "add", strconv.FormatInt(answered.Load()+1, 10))
	if _, err := carol.Do(limited(t), nil, client.BFT); !errors.Is(err, client.ErrNotAuthorized) {
		t.Errorf("a revoked client got %v", err)
	}

	status, err := open(t, copyOf(t, stale)).Status(limited(t))
	if err != nil || status.Configuration != 3 || len(status.Replicas) != 4 || status.Replicas[0].ID != 1 {
		t.Errorf("a stale client's status is %+v, %v", status, err)
	}
	unwritable := copyOf(t, stale)
	late := open(t, unwritable, client.WithDialer(func(ctx context.Context, address string) (net.Conn, error) {
		_ = os.RemoveAll(unwritable)
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}))
	expect(t, late, client.BFT, "who", "bob")

	late = open(t, stale)
	_, after, err := late.DoWithReceipt(limited(t), []byte("fail"))
	if _, refused := errors.AsType[*client.AppError](err); !refused {
		t.Fatalf("a failing command gave %v", err)
	}
	must(t, late.Close())
	if saved, err := clusterdir.LoadHistory(stale); err != nil || saved.Current().Number != 3 {
		t.Errorf("the updates were not saved: %v", err)
	}
	for _, path := range []string{anchor, stale} {
		if r, err := client.VerifyReceipt(path, before); err != nil || r.Configuration != 0 || r.Client != "alice" || string(r.Result.Value) != "alice" {
			t.Errorf("the first receipt gave %+v, %v", r, err)
		}
		if r, err := client.VerifyReceipt(path, after); err != nil || r.Configuration != 3 || string(r.Command) != "fail" || r.Result.Err == nil {
			t.Errorf("the last receipt gave %+v, %v", r, err)
		}
	}
}

func TestAdmissionAndRevocation(t *testing.T) {
	in := duobfttest.Start(t, counter, duobfttest.WithClients("alice", "bob"))
	alice, newcomer := in.Client("alice"), copyOf(t, in.ClientDir("bob"))
	bob := client.Core(alice).History().Current().Clients[1]
	must(t, change(t, in, alice, revoke("bob")))
	if _, err := open(t, copyOf(t, newcomer)).Do(limited(t), nil, client.BFT); !errors.Is(err, client.ErrNotAuthorized) {
		t.Errorf("a revoked key in a stale directory gave %v", err)
	}

	must(t, os.Remove(filepath.Join(newcomer, clusterdir.ClientKeyFile)))
	dave := filepath.Join(t.TempDir(), "dave")
	must(t, clusterdir.NewHolder(dave, clusterdir.RoleClient, "dave"))
	must(t, os.Rename(filepath.Join(dave, clusterdir.ClientKeyFile), filepath.Join(newcomer, clusterdir.ClientKeyFile)))
	if _, err := client.Open(copyOf(t, newcomer)); !errors.Is(err, client.ErrNotAuthorized) {
		t.Errorf("a key not yet admitted gave %v", err)
	}
	identity, err := clusterdir.LoadClient(newcomer)
	must(t, err)
	must(t, change(t, in, alice, func(next *cluster.Config) {
		next.Clients = append(next.Clients, bob, cluster.Client{Name: "dave", Key: crypt.NewSigner(identity.Key).Public()})
	}))
	expect(t, open(t, copyOf(t, newcomer), client.WithConnectionsOf(alice)), client.BFT, "who", "dave")
	expect(t, open(t, newcomer), client.BFT, "who", "dave")
	expect(t, in.Client("bob"), client.BFT, "who", "bob") // who has been out, and is in again

	err = change(t, in, alice, func(next *cluster.Config) { next.Faults = 2 })
	if _, refused := errors.AsType[*clientcore.AppError](err); !refused {
		t.Errorf("a change that leaves no quorum gave %v", err)
	}
	if err := change(t, in, alice, revoke("alice")); err != nil {
		t.Errorf("a client that revoked itself got %v", err)
	}
}

func TestMinBFTGivesReceipts(t *testing.T) {
	in := duobfttest.Start(t, counter, duobfttest.WithMinBFT(), duobfttest.WithReplicas(3))
	_, proof, err := in.Client("").DoWithReceipt(limited(t), []byte("add"))
	must(t, err)
	if r, err := client.VerifyReceipt(in.ClientDir(""), proof); err != nil || string(r.Result.Value) != "1" {
		t.Errorf("got %+v, %v", r, err)
	}
}
