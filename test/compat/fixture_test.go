//go:build processes

package compat

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/version"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

// A fixture is a cluster's directory with these files beside the parties'.
const (
	entriesFile = "entries.json"
	receiptFile = "receipt.json"
	backupFile  = "backup"
	// daemonID is the replica that joined last, and has its USIG in a daemon.
	daemonID = 4
)

// entry is declared apart from kv.Entry, since old fixtures hold it.
type entry struct {
	Key, Value                 string
	Created, Modified, Version int64
}

var fixtureDir = fmt.Sprintf("testdata/store-%d", version.StoreFormat)

// shortDir is not t.TempDir, whose name may be too long for a Unix socket.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "compat-")
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func startDaemon(t *testing.T, dir string) *proctest.Process {
	args := []string{"serve", "--dir", clusterdir.DaemonDir(dir, daemonID), "--listen", clusterdir.DaemonAddress(dir, daemonID)}
	daemon := proctest.Command{Program: usigProgram, Args: args}.Start(t)
	daemon.WaitFor(t, proctest.Ready)
	return daemon
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), proctest.Patience)
	t.Cleanup(cancel)
	return ctx
}

// serve runs a directory's cluster on free ports, whatever addresses its files give.
func serve(t *testing.T, dir string) (*client.Client, []*duobft.Node) {
	history, err := clusterdir.LoadHistory(clusterdir.ClientDir(dir))
	check(t, err)
	listeners := map[string]net.Listener{}
	for _, replica := range history.Current().Replicas {
		listeners[replica.Address], err = net.Listen("tcp", "127.0.0.1:0")
		check(t, err)
	}
	dial := func(ctx context.Context, address string) (net.Conn, error) {
		if listeners[address] == nil {
			return nil, fmt.Errorf("%s is no member's address", address)
		}
		return new(net.Dialer).DialContext(ctx, "tcp", listeners[address].Addr().String())
	}
	var nodes []*duobft.Node
	for _, replica := range history.Current().Replicas {
		node, err := duobft.Start(clusterdir.ReplicaDir(dir, replica.ID), kv.App, duobft.WithListener(listeners[replica.Address]),
			duobft.WithDialer(dial), duobft.WithLogger(slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))))
		check(t, err)
		t.Cleanup(func() { _ = node.Stop() })
		nodes = append(nodes, node)
	}
	c, err := client.Open(clusterdir.ClientDir(dir), client.WithDialer(dial))
	check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c, nodes
}

func readAll(t *testing.T, c *client.Client) (entries []entry) {
	page, err := kv.New(c).Range(patient(t), kv.Range{})
	check(t, err)
	for _, e := range page.Entries {
		entries = append(entries, entry{e.Key, string(e.Value), e.CreateRevision, e.ModRevision, e.Version})
	}
	return entries
}

// converge waits until every replica is sound, and all have one state.
func converge(t *testing.T, c *client.Client) {
	proctest.Eventually(t, "every replica to be sound, with one state", func() bool {
		status, err := c.Status(patient(t))
		check(t, err)
		return !slices.ContainsFunc(status.Replicas, func(r client.ReplicaStatus) bool {
			return !r.Reachable || r.StateDigest != status.Replicas[0].StateDigest || r.USIGLost || r.USIGDown || len(r.BrokenUSIGs) > 0
		})
	})
}

func TestFixturesOpen(t *testing.T) {
	t.Parallel()
	if current, _ := filepath.Glob(fixtureDir + "/*.tar.gz"); len(current) == 0 {
		t.Errorf("%s has no fixture: make one as docs/install.md says", fixtureDir)
	}
	fixtures, err := filepath.Glob("testdata/store-*/*.tar.gz")
	check(t, err)
	for _, fixture := range fixtures {
		t.Run(fixture, func(t *testing.T) { open(t, fixture) })
	}
}

func open(t *testing.T, fixture string) {
	dir := shortDir(t)
	if out, err := exec.Command("tar", "-xzf", fixture, "-C", dir, "--strip-components=1").CombinedOutput(); err != nil {
		t.Fatalf("tar: %v\n%s", err, out)
	}
	var want []entry
	text, err := os.ReadFile(filepath.Join(dir, entriesFile))
	check(t, err)
	check(t, json.Unmarshal(text, &want))
	wantEntries := func(c *client.Client) {
		t.Helper()
		if got := readAll(t, c); len(want) == 0 || !slices.Equal(got, want) {
			t.Fatalf("the store holds\n%v\nand held\n%v", got, want)
		}
	}
	clusterFile, restored := filepath.Join(clusterdir.AdminDir(dir), clusterdir.ClusterFile), shortDir(t)
	proctest.Run(t, "verify", filepath.Join(dir, receiptFile), "--dir", clusterFile).OK(t)
	proctest.Run(t, "backup", "restore", filepath.Join(dir, backupFile), "--from", clusterFile, "--dir", restored,
		"--hosts", proctest.Reserve(t, 1).Addresses[0], "--faults", "0").OK(t)
	fromBackup, _ := serve(t, restored)
	wantEntries(fromBackup)

	startDaemon(t, dir)
	c, nodes := serve(t, dir)
	wantEntries(c)
	converge(t, c)
	// Without the first replica, a write needs every other, and so the daemon too.
	check(t, nodes[0].Stop())
	revision, err := kv.New(c).Put(patient(t), want[0].Key, []byte("written later"))
	check(t, err)
	if got := readAll(t, c)[0]; revision <= want[0].Modified || got != (entry{want[0].Key, "written later", want[0].Created, revision, want[0].Version + 1}) {
		t.Errorf("%v became %v at revision %d", want[0], got, revision)
	}
}
