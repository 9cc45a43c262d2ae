//go:build processes

package compat

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/release/archive"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
	"golang.org/x/sync/errgroup"
)

// TestMakeFixture adds a fixture, and never replaces one. It runs before the parallel test that opens them.
func TestMakeFixture(t *testing.T) {
	if !*record {
		t.Skip("runs with -record")
	}
	dir, addresses := shortDir(t), proctest.Reserve(t, 5).Addresses
	run := func(args ...string) string {
		t.Helper()
		return proctest.Command{Args: args, Env: []string{"DUOBFT_DIR=" + clusterdir.ClientDir(dir)}}.Run(t).OK(t)
	}
	var processes []*proctest.Process
	start := func(id int) {
		processes = append(processes, proctest.Command{Args: []string{"serve", "--dir", clusterdir.ReplicaDir(dir, id)}}.Start(t))
		processes[id].WaitFor(t, proctest.Ready)
	}
	run("init", "--dir", dir, "--hosts", strings.Join(addresses[:4], ","), "--checkpoint-bytes", "16384")
	for id := range 4 {
		start(id)
	}
	c, err := client.Open(clusterdir.ClientDir(dir))
	check(t, err)
	want := map[string]string{}
	write(t, c, want, 1, "first")

	joiner := clusterdir.ReplicaDir(dir, daemonID)
	run("keygen", "replica", "--dir", joiner, "--id", strconv.Itoa(daemonID), "--address", addresses[daemonID], "--usig", "unix:usig.sock")
	link := strings.Fields(run("describe", "--dir", joiner, "--usig-flags"))
	proctest.Command{Program: usigProgram, Args: append([]string{"init", "--dir", clusterdir.DaemonDir(dir, daemonID)}, link...)}.Run(t).OK(t)
	daemon := startDaemon(t, dir)
	run("join", "--dir", joiner, clusterdir.ClientDir(dir))
	start(daemonID)
	run("member", "replace", "3", joiner, "--admin", clusterdir.AdminDir(dir), "--timeout", "1m")

	write(t, c, want, 2, "second")
	write(t, c, want, 7, "")
	write(t, c, want, 21, "back again")
	run("put", "proved", "by a receipt", "--receipt", filepath.Join(dir, receiptFile), "--timeout", "1m")
	want["proved"] = "by a receipt"
	entries, got := readAll(t, c), map[string]string{}
	for _, e := range entries {
		got[e.Key] = e.Value
	}
	if !maps.Equal(got, want) {
		t.Fatalf("the store holds %v, want %v", got, want)
	}
	run("backup", "save", filepath.Join(dir, backupFile), "--timeout", "1m")
	converge(t, c)
	check(t, c.Close())

	// One replica is left as a crash would leave it.
	processes[1].Kill()
	for _, p := range append(processes, daemon) {
		p.Signal(syscall.SIGTERM)
		p.Wait()
	}
	check(t, os.RemoveAll(clusterdir.ReplicaDir(dir, 3)))
	check(t, os.RemoveAll(filepath.Join(joiner, "usig.sock")))
	wantStableCheckpoint(t, clusterdir.ReplicaDir(dir, 0))
	text, err := json.Marshal(entries)
	check(t, err)
	check(t, os.WriteFile(filepath.Join(dir, entriesFile), text, 0o644))

	var packed bytes.Buffer
	check(t, archive.Write(&packed, dir, "cluster"))
	check(t, os.MkdirAll(fixtureDir, 0o755))
	earlier, _ := filepath.Glob(fixtureDir + "/*.tar.gz")
	check(t, clusterdir.CreateFile(fmt.Sprintf("%s/cluster-%d.tar.gz", fixtureDir, len(earlier)+1), packed.Bytes()))
}

// write puts a value in every step-th of 300 keys, or deletes them if it is empty.
func write(t *testing.T, c *client.Client, want map[string]string, step int, value string) {
	var group errgroup.Group
	group.SetLimit(32)
	ctx, store := patient(t), kv.New(c)
	for i := 0; i < 300; i += step {
		key, text := fmt.Sprintf("key/%03d", i), fmt.Sprint(value, " ", i)
		if want[key] = text; value == "" {
			delete(want, key)
		}
		group.Go(func() (err error) {
			if value == "" {
				_, err = store.Delete(ctx, key)
			} else {
				_, err = store.Put(ctx, key, []byte(text))
			}
			return err
		})
	}
	check(t, group.Wait())
}

// wantStableCheckpoint also moves this replica's log into a table, so that the fixture has both.
func wantStableCheckpoint(t *testing.T, dir string) {
	config, err := clusterdir.LoadConfig(dir)
	check(t, err)
	store, err := pebblestore.Open(pebblestore.Options{Dir: filepath.Join(dir, clusterdir.DataDir), Cluster: config.ID, Marker: clusterdir.NewStoreMarker})
	check(t, err)
	if _, found, err := store.Get([]byte{storage.CheckpointPrefix, 's'}); err != nil || !found {
		t.Fatalf("the store has no stable checkpoint (%v)", err)
	}
	check(t, store.Close())
}
