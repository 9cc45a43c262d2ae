package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

func openKV(t *testing.T, dir string) *kv.Client {
	c, err := client.Open(dir)
	check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return kv.New(c)
}

// saveInterrupted calls interrupt after a save's first chunk, and returns what the save noted.
func saveInterrupted(t *testing.T, c *proctest.Cluster, file string, interrupt func()) (notes string) {
	identity, err := clusterdir.LoadClient(c.ClientDir())
	check(t, err)
	admin, err := clusterdir.LoadAdmin(clusterdir.AdminDir(c.Dir))
	check(t, err)
	connected, err := clientcore.Open(c.ClientDir(), clientcore.Options{})
	check(t, err)
	defer func() { _ = connected.Close() }()
	var once sync.Once
	_, err = backup.Save(t.Context(), file, backup.Source{
		Client: connected, ClientKey: identity.Key, AdminKey: admin.Key, Timeout: proctest.Patience / 2,
		Pick:     func(n int) int { return n - 1 }, // never replica 0
		Progress: func(_, _ uint64) { once.Do(interrupt) }, Note: func(text string) { notes += text + "\n" },
	})
	check(t, err)
	return notes
}

func TestBackupAndRestore(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 3*proctest.Patience)
	defer cancel()
	old, temp := proctest.Start(t, 4, "--clients", "client,alice", "--sessions", "64"), t.TempDir()
	file := filepath.Join(temp, "backup")
	run := func(args ...string) proctest.Result { return proctest.Run(t, append([]string{"backup"}, args...)...) }
	save := func(args ...string) proctest.Result {
		return run(append([]string{"save", file, "--dir", old.ClientDir(), "--timeout", "45s"}, args...)...)
	}
	store := openKV(t, old.ClientDir())
	value := func(i int) []byte { return bytes.Repeat([]byte{byte('a' + i)}, 300<<10) }
	for i := range 8 {
		_, err := store.Put(ctx, fmt.Sprint("key", i), value(i))
		check(t, err)
	}
	early, proof := filepath.Join(t.TempDir(), "early"), filepath.Join(t.TempDir(), "receipt")
	run("save", early, "--dir", old.ClientDir(), "--timeout", "45s").OK(t)
	old.Run("put", "early", "yes", "--receipt", proof).OK(t)
	notes := saveInterrupted(t, old, file, func() {
		proctest.Run(t, "member", "remove", "3", "--dir", old.ClientDir(), "--admin", clusterdir.AdminDir(old.Dir), "--timeout", "45s").OK(t)
		old.Kill(0, 1, 2, 3) // or one that is slow to follow could serve the rest
		old.Start(0, 1, 2)
	})
	if !strings.Contains(notes, "configuration has changed") {
		t.Errorf("a save through a change noted %q", notes)
	}

	for _, r := range []proctest.Result{
		run("check", early, "--dir", old.ClientDir()),
		run("restore", early, "--dir", filepath.Join(t.TempDir(), "new"), "--from", old.ClientDir()),
		old.Run("verify", proof),
	} {
		if r.OK(t); !strings.Contains(r.Stderr, "no longer the current ones") {
			t.Errorf("no warning of former signers: %+v", r)
		}
	}

	var counted atomic.Int64
	var load sync.WaitGroup
	loading, stopLoad := context.WithCancel(ctx)
	load.Go(func() {
		for n, err := store.Add(loading, "counter", 1); err == nil; n, err = store.Add(loading, "counter", 1) {
			counted.Store(n)
		}
	})
	proctest.Eventually(t, "some load", func() bool { return counted.Load() > 3 })
	finalBefore := counted.Load()
	saved := save()
	stopLoad()
	load.Wait()
	if !strings.Contains(saved.OK(t), "of configuration 1") || !strings.Contains(saved.Stderr, "100%") {
		t.Errorf("save said %+v", saved)
	}
	data, err := os.ReadFile(file)
	check(t, err)

	// A failed save leaves the last file alone.
	stranger := proctest.Init(t, 1)
	save("--admin", filepath.Join(stranger.Dir, "admin")).Exits(t, 2, "not an administrator's")
	old.Kill(old.All()...)
	save("--timeout", "200ms").Exits(t, 3, "nothing was saved")
	entries, _ := os.ReadDir(temp)
	if after, _ := os.ReadFile(file); !bytes.Equal(after, data) || len(entries) != 1 {
		t.Fatalf("a failed save left %v, with %d bytes of %d", entries, len(after), len(data))
	}

	clusterFile := filepath.Join(old.ClientDir(), "cluster.toml")
	if !strings.Contains(run("check", file, "--dir", clusterFile).OK(t), "is valid") || !strings.Contains(run("check", file).OK(t), "Only its integrity") {
		t.Error("check does not say what it checked")
	}
	if current := run("check", file, "--dir", old.ClientDir()); strings.Contains(current.OK(t)+current.Stderr, "Warning") {
		t.Errorf("of a backup by the current replicas, check said %+v", current)
	}
	run("check", file, "--dir", stranger.ClientDir()).Exits(t, 1, "is of cluster")
	run("load", file, "--dir", stranger.ReplicaDir(0)).Exits(t, 1, "does not start from")

	// The new cluster takes the old one's ports, and has other numbers of replicas and chains.
	restored := *old
	restored.Dir, restored.Replicas = filepath.Join(temp, "restored"), make([]*proctest.Process, 4)
	restore := func(file string, args ...string) proctest.Result {
		return run(append([]string{"restore", file, "--dir", restored.Dir, "--from", clusterFile,
			"--replicas", "4", "--chains", "3", "--base-port", strconv.Itoa(old.Ports.Base)}, args...)...)
	}
	bad := filepath.Join(temp, "bad")
	check(t, os.WriteFile(bad, data[:len(data)-1], 0o600))
	run("check", bad).Exits(t, 1, "cut short")
	restore(bad).Exits(t, 1, "cut short")
	restore(file, "--sessions", "8").Exits(t, 2, "laid out for 64")
	says(t, restore(file), "engine 2, kv 1", "duobft up")
	restore(file).Exits(t, 2, "never overwrites")

	restored.Start(restored.All()...)
	store = openKV(t, restored.ClientDir()+"-alice")
	for i := range 8 {
		if entry, _, err := store.Get(ctx, fmt.Sprint("key", i)); err != nil || !bytes.Equal(entry.Value, value(i)) {
			t.Fatalf("key %d has %d bytes: %v", i, len(entry.Value), err)
		}
	}
	n, err := store.Add(ctx, "counter", 1)
	if err != nil || n <= finalBefore {
		t.Fatalf("the counter was %d before the backup, and is next %d: %v", finalBefore, n, err)
	}
	old.Run("get", "counter").Exits(t, 2)
	restored.Kill(restored.All()...)
	run("load", file, "--dir", restored.ReplicaDir(0)).Exits(t, 1, "already has its state")
	restored.Start(0, 1, 2)
	restored.Run("add", "counter", "1").Prints(t, fmt.Sprintln(n+1))
	notes = saveInterrupted(t, &restored, file, func() {
		restored.Converge(0, 1, 2)
		restored.Kill(1, 2)
	})
	if !strings.Contains(notes, "going on with another") {
		t.Errorf("a save whose source died noted %q", notes)
	}
	run("check", file, "--dir", restored.ReplicaDir(3)).OK(t)
}

func TestRestoreWithoutADealer(t *testing.T) {
	old, temp := proctest.Start(t, 1), t.TempDir()
	file, clusterFile := filepath.Join(temp, "backup"), filepath.Join(temp, "cluster.toml")
	old.Run("put", "greeting", "hello").OK(t)
	proctest.Run(t, "backup", "save", file, "--dir", old.ClientDir(), "--timeout", "45s").OK(t)

	c := *old
	c.Dir, c.Replicas = temp, make([]*proctest.Process, 4)
	var dirs, descriptions []string
	keygen := func(dir string, args ...string) {
		description := proctest.Run(t, slices.Concat([]string{"keygen"}, args, []string{"--dir", dir})...).OK(t)
		check(t, os.WriteFile(dir+".toml", []byte(description), 0o600))
		dirs, descriptions = append(dirs, dir), append(descriptions, dir+".toml")
	}
	keygen(c.ClientDir(), "client", "--name", "client")
	keygen(filepath.Join(temp, "admin"), "admin", "--name", "admin")
	for id, address := range proctest.Reserve(t, 4).Addresses {
		keygen(c.ReplicaDir(id), "replica", "--id", strconv.Itoa(id), "--address", address)
	}
	proctest.Run(t, append([]string{"assemble", "--threshold", "1", "--out", clusterFile, "--backup", file}, descriptions...)...).OK(t)
	for _, dir := range dirs {
		proctest.Run(t, "join", "--dir", dir, clusterFile).OK(t)
	}
	says(t, proctest.Run(t, "backup", "load", file, "--dir", c.ReplicaDir(2)), "duobft serve")
	c.Start(c.All()...)
	if got := c.Run("get", "greeting").OK(t); strings.TrimSpace(got) != "hello" {
		t.Errorf("got %q", got)
	}
	c.Converge(c.All()...)
}
