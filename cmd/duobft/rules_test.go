package main

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

// initWith makes a cluster on rules that no flag can ask for.
func initWith(t *testing.T, n int, rules cluster.Rules) *proctest.Cluster {
	c := proctest.Init(t, n)
	check(t, os.RemoveAll(c.Dir))
	_, err := clusterdir.Init(c.Dir, clusterdir.Plan{Settings: cluster.Settings{Faults: clusterdir.MostFaults}, Rules: rules, Addresses: c.Ports.Addresses})
	check(t, err)
	return c
}

// embed runs a replica in this process, as a program other than duobft.
func embed(t *testing.T, dir string, app duobft.App, described duobft.Application) {
	node, err := duobft.Start(dir, app, duobft.WithApplication(described), duobft.WithLogger(slog.New(slog.DiscardHandler)))
	check(t, err)
	t.Cleanup(func() { _ = node.Stop() })
}

func wantRules(t *testing.T, r proctest.Result, want cluster.Rules) object {
	t.Helper()
	result := decode[object](t, r.OK(t))
	if !reflect.DeepEqual(result["rules"], object{"engine": float64(want.Engine), "application": want.App, "version": float64(want.Version)}) {
		t.Fatalf("want %v in %+v", want, r)
	}
	return result
}

func says(t *testing.T, r proctest.Result, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(r.OK(t)+r.Stderr, phrase) {
			t.Errorf("want %q in %+v", phrase, r)
		}
	}
}

func TestANewClusterRecordsItsApplication(t *testing.T) {
	t.Parallel()
	says(t, proctest.Run(t, "fingerprint", "--dir", proctest.Init(t, 1).ClientDir()), "engine 2, kv 1")
	bank := proctest.Init(t, 1, "--app", "bank", "--app-version", "3")
	wantRules(t, bank.Run("member", "list", "--json"), cluster.Rules{Engine: 2, App: "bank", Version: 3})
	proctest.Run(t, "serve", "--dir", bank.ReplicaDir(0)).Exits(t, exitUsage, "wrong program", `"bank"`)
	proctest.Run(t, "up", "--dir", initWith(t, 1, cluster.Rules{Engine: 2, App: "kv", Version: 2}).Dir).Exits(t, exitUsage, "too old")

	dir := filepath.Join(t.TempDir(), "new")
	proctest.Run(t, "up", "--dir", dir, "--app", "bank").Exits(t, exitUsage, "wrong program", "duobft init")
	proctest.Run(t, "init", "--dir", dir, "--app", "a.b").Exits(t, exitUsage, "is not allowed")
	proctest.Run(t, "init", "--dir", dir, "--app-version", "0").Exits(t, exitUsage, "version is 0")
	proctest.Run(t, "init", "--dir", dir, "--app-version", "2").Exits(t, exitUsage, "has kv only up to version 1")
	proctest.Run(t, "init", "--dir", dir, "--app", "kv", "--app-version", "2").Exits(t, exitUsage, "has kv only up to version 1")
	proctest.Run(t, "init", "--dir", dir, "--app=").Exits(t, exitUsage, "--app is empty")
	proctest.Run(t, "assemble", "--threshold", "1", "--app=", "--out", dir, bank.ReplicaDir(0), bank.ClientDir(), clusterdir.AdminDir(bank.Dir)).Exits(t, exitUsage, "--app is empty")
	if _, err := os.Stat(dir); err == nil {
		t.Error("a refused command made a cluster")
	}
	says(t, proctest.Run(t, "assemble", "--threshold", "1", "--app", "shop", "--out", dir, bank.ReplicaDir(0), bank.ClientDir(), clusterdir.AdminDir(bank.Dir)), "engine 2, shop 1")
}

func TestAnotherApplicationsErrorIsCalledSo(t *testing.T) {
	t.Parallel()
	refuse := func(*duobft.Tx, []byte) ([]byte, error) { return nil, errors.New("unknown command") }
	bank, plain := proctest.Init(t, 1, "--app", "bank"), proctest.Init(t, 1)
	embed(t, bank.ReplicaDir(0), refuse, duobft.Application{Name: "bank", Version: 1})
	embed(t, plain.ReplicaDir(0), refuse, duobft.Application{})
	for _, args := range [][]string{{"put", "a", "b"}, {"list"}, {"watch"}, {"bench", "--clients", "1", "--duration", "200ms"}} {
		bank.Run(args[0], args[1:]...).Exits(t, exitFailed, `unknown command (the cluster runs "bank", and this error is that application's)`)
	}
	proctest.Command{Args: []string{"gateway", "--dir", bank.ClientDir(), "--listen", "127.0.0.1:0"}}.Start(t).WaitFor(t, "application=bank")
	if r := plain.Run("put", "a", "b").Exits(t, exitFailed, "unknown command"); strings.Contains(r.Stderr, "the cluster runs") {
		t.Errorf("got %+v", r)
	}
}

func TestReadsNeverWriteToAnotherApplication(t *testing.T) {
	t.Parallel()
	var wrote atomic.Bool
	notes := proctest.Init(t, 1, "--app", "notes")
	embed(t, notes.ReplicaDir(0), func(tx *duobft.Tx, command []byte) ([]byte, error) {
		tx.Set([]byte("last"), command)
		wrote.Store(true)
		return []byte("noted"), nil
	}, duobft.Application{Name: "notes", Version: 1})
	for _, args := range [][]string{{"get", "k"}, {"list"}, {"watch"}} {
		notes.Run(args[0], args[1:]...).Exits(t, exitFailed, `the cluster runs "notes"`)
	}
	if wrote.Load() {
		t.Error("a read wrote")
	}
	notes.Run("put", "k", "v").Exits(t, exitFailed, kv.ErrMalformed.Error(), `the cluster runs "notes"`)
}

func TestTwoAdministratorsUpgradeAtOnce(t *testing.T) {
	t.Parallel()
	c, file := initWith(t, 4, cluster.FirstRules), filepath.Join(t.TempDir(), "change")
	upgrade := c.Command("upgrade", "--admin", clusterdir.AdminDir(c.Dir), "--json")
	c.Start(0, 1)
	upgrade.Run(t).Exits(t, exitFailed, "only 2 of the 4")
	c.Start(2, 3)
	c.Run("upgrade", "--out", file, "--app", "bank").Exits(t, exitFailed, "fewer than 3 members can run engine 2, bank 1")
	c.Run("upgrade", "--out", file, "--app", "a b").Exits(t, exitUsage, "is not allowed")

	for _, p := range []*proctest.Process{upgrade.Start(t), upgrade.Start(t)} {
		if result := wantRules(t, p.Result(t), cluster.Rules{Engine: 2, App: "kv", Version: 1}); result["configuration"] != 1.0 {
			t.Errorf("got %v", result)
		}
	}
	c.Run("put", "after", "yes").OK(t)
	says(t, c.Run("upgrade", "--out", file), "on already", "was not written")
	if _, err := os.Stat(file); err == nil {
		t.Error("a file was written with nothing to change")
	}
}

func TestAnUpgradeStopsAMemberThatIsTooOld(t *testing.T) {
	t.Parallel()
	c, file := proctest.Start(t, 4), filepath.Join(t.TempDir(), "change")
	admin := clusterdir.AdminDir(c.Dir)
	replace := func(id int) {
		c.Stop(id)
		embed(t, c.ReplicaDir(id), kv.App, duobft.Application{Name: "kv", Version: 2})
	}
	replace(0)
	replace(1)
	c.Run("upgrade", "--admin", admin).Exits(t, exitFailed, "Nothing was sent", c.Ports.Addresses[2]+" has engine 2, kv 1")
	c.Stop(2)
	t.Run("draft", func(t *testing.T) {
		embed(t, c.ReplicaDir(2), kv.App, duobft.Application{Name: "kv", Version: 2})
		says(t, c.For(t).Run("upgrade", "--out", file), "to   engine 2, kv 2", "cannot be undone", c.Ports.Addresses[3]+" is too old", "runs no commands under these rules")
	})
	says(t, proctest.Run(t, "change", "sign", file, "--admin", admin), "from engine 2, kv 1")

	// One member has gone back to its old program since the change was drafted.
	c.Start(2)
	apply := c.Command("change", "apply", file)
	apply.Run(t).Exits(t, exitFailed, "no working quorum", c.Ports.Addresses[2]+" is too old")
	replace(2)
	says(t, apply.Run(t), c.Ports.Addresses[3]+" is too old", "The new rules are on")
	c.Replicas[3].Result(t).Exits(t, exitUsage, "too old")
	apply.Run(t).Exits(t, exitFailed, "applied already")
	says(t, c.Run("upgrade", "--admin", admin), "on already", "does not answer")
}

func TestARestoredClusterKeepsItsRules(t *testing.T) {
	t.Parallel()
	note := func(tx *duobft.Tx, command []byte) ([]byte, error) {
		tx.Set(command, command)
		return nil, nil
	}
	for name, c := range map[string]struct {
		rules   cluster.Rules
		program duobft.Application
		format  byte
		refusal string
	}{
		"named":          {cluster.Rules{Engine: 2, App: "bank", Version: 3}, duobft.Application{Name: "bank", Version: 3}, 2, "keeps the backup's rules"},
		"nameless":       {cluster.FirstRules, duobft.Application{}, 1, "records no application's name"},
		"recorded as kv": {cluster.Rules{Engine: 2, App: "kv", Version: 1}, duobft.Application{}, 2, "keeps the backup's rules"},
	} {
		t.Run(name, func(t *testing.T) {
			old, temp := initWith(t, 1, c.rules), t.TempDir()
			file, dir := filepath.Join(temp, "backup"), filepath.Join(temp, "restored")
			embed(t, old.ReplicaDir(0), note, c.program)
			caller, err := client.Open(old.ClientDir())
			check(t, err)
			defer func() { _ = caller.Close() }()
			_, err = caller.Do(t.Context(), []byte("hello"), client.Strongest)
			check(t, err)
			wantRules(t, old.Run("backup", "save", file, "--json"), c.rules)
			says(t, proctest.Run(t, "backup", "check", file), c.rules.String())
			if data, _ := os.ReadFile(file); data[len("duobft backup\n")] != c.format {
				t.Errorf("the file starts with %q", data[:16])
			}

			restore := []string{"backup", "restore", file, "--dir", dir, "--base-port", strconv.Itoa(proctest.Reserve(t, 1).Base)}
			proctest.Run(t, append(restore, "--app", "shop")...).Exits(t, exitUsage, c.refusal)
			proctest.Run(t, append(restore, "--app-version", "2")...).Exits(t, exitUsage, c.refusal)
			if advice := proctest.Run(t, append(restore, "--app", c.rules.App)...).OK(t); strings.Contains(advice, "duobft up") || !strings.Contains(advice, "own program") {
				t.Errorf("restore said:\n%s", advice)
			}
			proctest.Run(t, "up", "--dir", dir).Exits(t, exitUsage, "wrong program")
			embed(t, clusterdir.ReplicaDir(dir, 0), note, c.program)
			wantRules(t, proctest.Run(t, "backup", "save", file, "--json", "--dir", clusterdir.ClientDir(dir), "--timeout", "45s"), c.rules)

			assembled := filepath.Join(temp, "cluster.toml")
			says(t, proctest.Run(t, "assemble", "--threshold", "1", "--backup", file, "--out", assembled,
				old.ReplicaDir(0), old.ClientDir(), clusterdir.AdminDir(old.Dir)), c.rules.String())
		})
	}
}
