package main

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/test/proctest"
)

func TestInitFlags(t *testing.T) {
	for flags, want := range map[string]struct {
		n    int
		last string
		cluster.Settings
	}{
		"": {4, "127.0.0.1:7403", cluster.Settings{Faults: 1, Protocol: "duobft", Votes: "all", Chains: 1, Primaries: "one", Window: 32}},
		"--replicas 7 --faults 1 --base-port 9000 --votes linear --window 1": {7, "127.0.0.1:9006",
			cluster.Settings{Faults: 1, Protocol: "duobft", Votes: "linear", Chains: 1, Primaries: "one", Window: 1}},
		"--hosts a:1,b:1,c:1 --protocol minbft --chains 3 --primaries all": {3, "c:1",
			cluster.Settings{Faults: 1, Protocol: "minbft", Votes: "all", Chains: 3, Primaries: "all", Window: 32}},
	} {
		dir := t.TempDir()
		args := append([]string{"init", "--dir", dir}, strings.Fields(flags)...)
		proctest.Run(t, args...).OK(t)
		config, err := clusterdir.LoadConfig(clusterdir.ReplicaDir(dir, want.n-1))
		check(t, err)
		want.CheckpointBytes, want.Sessions = cluster.DefaultCheckpointBytes, cluster.DefaultSessions
		if config.N() != want.n || config.Settings != want.Settings || config.Replicas[want.n-1].Address != want.last {
			t.Errorf("init %s: %+v", flags, config)
		}
		proctest.Run(t, args...).Exits(t, 2, "never overwrites")
	}
}

func TestInitRefusals(t *testing.T) {
	for flags, phrase := range map[string]string{
		"--faults 2":                     "N >= 3f+1: use at least 7 replicas, or lower faults to 1",
		"--faults 2 --protocol minbft":   "N >= 2f+1: use at least 5 replicas",
		"--faults -1":                    "use 0 to 1",
		"--replicas 0":                   "use 1 to 128",
		"--replicas 1000000000":          "use 1 to 128",
		"--window 0":                     "window is 0",
		"--protocol raft":                `use "duobft" or "minbft"`,
		"--primaries all":                "raise chains",
		"--base-port 65533":              "use 1 to 65432",
		"--hosts a:1,a:1":                "both have the address",
		"--hosts a,b":                    "host:port",
		"--hosts a:1 --replicas 4":       "one address for each",
		"--hosts a:1 --base-port 9000":   "use one of them",
		"--clients alice,../../intruder": "is not allowed",
	} {
		parent := t.TempDir()
		proctest.Run(t, append([]string{"init", "--dir", filepath.Join(parent, "new")}, strings.Fields(flags)...)...).Exits(t, 2, phrase)
		wantEmpty(t, parent)
	}
}

func TestWrongUsage(t *testing.T) {
	c := proctest.Init(t, 4)
	minBFT := proctest.Init(t, 3, "--protocol", "minbft")
	paths := strings.NewReplacer("CLIENT", c.ClientDir(), "CLUSTER", c.Dir, "MINBFT", minBFT.ClientDir())
	for line, phrase := range map[string]string{
		"fetch k":                          "unknown command",
		"get k --frobnicate":               "unknown flag",
		"put k -v":                         "put -- before",
		"get":                              "duobft get KEY",
		"put a b c":                        `unexpected argument "c"`,
		"get k":                            "DUOBFT_DIR",
		"init":                             "--dir is missing",
		"serve":                            "--dir is missing",
		"up":                               "--dir is missing",
		"get k --dir CLUSTER":              "holds a whole cluster",
		"get k --dir CLUSTER/absent":       "does not exist",
		"serve --dir CLIENT":               "not a replica's directory",
		"up --dir CLIENT":                  "already exists",
		"get k --dir CLIENT --commit soon": "use bft, hybrid or both",
		"get k --dir CLIENT --timeout 10":  "missing unit",
		"get k --dir CLIENT --timeout 0s":  "use a duration",
		"get k --dir MINBFT --commit bft":  "no BFT level",
		"bench --dir MINBFT --hybrid 50":   "no BFT level",
		"bench --dir CLIENT --hybrid 101":  "0 to 100",
		"bench --dir CLIENT --reads 101":   "--reads is 101",
		"bench --dir CLIENT --rate -1":     "--rate is -1",
		"bench --dir CLIENT --warmup -1s":  "--warmup is -1s",
		"bench --dir CLIENT --clients 0":   "--clients is 0",
	} {
		args := strings.Fields(line)
		for i := range args {
			args[i] = paths.Replace(args[i])
		}
		if result := proctest.Run(t, args...).Exits(t, 2, phrase); result.Stdout != "" {
			t.Errorf("%s printed %q", line, result.Stdout)
		}
	}
}

func TestWrongFlagsForEtcd(t *testing.T) {
	c, minBFT := proctest.Init(t, 4), proctest.Init(t, 3, "--protocol", "minbft")
	squatter, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer func() { _ = squatter.Close() }()
	words := strings.NewReplacer("CLIENT", c.ClientDir(), "MINBFT", minBFT.ClientDir(), "BUSY", squatter.Addr().String())
	serve := func(flags string) proctest.Result {
		args := []string{"serve", "--dir", c.ReplicaDir(0)}
		for _, word := range strings.Fields(flags) {
			args = append(args, words.Replace(word))
		}
		return proctest.Run(t, args...)
	}
	for flags, phrase := range map[string]string{
		"--etcd BUSY":                               "add --client",
		"--client CLIENT":                           "add --etcd",
		"--client CLIENT --etcd 2379":               "--etcd is",
		"--client CLIENT/absent --etcd 0.0.0.0:0":   "--etcd 0.0.0.0:0 is not a loopback address",
		"--client CLIENT --etcd BUSY --key k":       "give all three",
		"--client CLIENT --etcd BUSY --commit both": "use bft or hybrid",
		"--client MINBFT --etcd BUSY --commit bft":  "no BFT level",
	} {
		serve(flags).Exits(t, 2, phrase)
	}
	serve("--client CLIENT --etcd BUSY").Exits(t, 1, "in use", "choose another with --etcd")
	_, err = os.Stat(filepath.Join(c.ReplicaDir(0), clusterdir.DataDir, clusterdir.NewStoreMarker))
	check(t, err) // the replica never started
}

func TestObserversDirectoryMixedUp(t *testing.T) {
	c, other, data := proctest.Init(t, 1), proctest.Init(t, 1), t.TempDir()
	check(t, os.Mkdir(filepath.Join(data, clusterdir.ObserverStore), 0o700))
	file := filepath.Join(data, clusterdir.ClusterFile)
	check(t, os.Rename(filepath.Join(other.ClientDir(), clusterdir.ClusterFile), file))
	for dir, phrase := range map[string]string{c.ReplicaDir(0): "not an observer's", c.Dir: "not an observer's", data: "another cluster", file: "cannot use"} {
		proctest.Run(t, "gateway", "--dir", c.ClientDir(), "--listen", "127.0.0.1:0", "--data", dir).Exits(t, 2, phrase)
	}
	serveOnce(t, data).Exits(t, 2, "an observer's data", "a replica's directory")
	proctest.Run(t, "get", "k", "--dir", data).Exits(t, 2, "an observer's data", "a client's directory")
}

func serveOnce(t *testing.T, dir string) proctest.Result {
	t.Helper()
	return proctest.Run(t, "serve", "--dir", dir)
}

func appendTo(t *testing.T, path, text string) (line int) {
	old, err := os.ReadFile(path)
	check(t, err)
	check(t, os.WriteFile(path, slices.Concat(old, []byte(text)), 0o600))
	return strings.Count(string(old), "\n") + 1
}

func TestUnknownSetting(t *testing.T) {
	c := proctest.Init(t, 4)
	for id, file := range []string{clusterdir.ClusterFile, clusterdir.ReplicaFile} {
		line := appendTo(t, filepath.Join(c.ReplicaDir(id), file), "colour = 1\n")
		serveOnce(t, c.ReplicaDir(id)).Exits(t, 2, file+", line "+strconv.Itoa(line), "unknown setting", "colour", "remove it")
	}
}

func TestPortInUse(t *testing.T) {
	c := proctest.Init(t, 4)
	squatter, err := net.Listen("tcp", c.Ports.Addresses[2])
	check(t, err)
	serveOnce(t, c.ReplicaDir(2)).Exits(t, 1, c.Ports.Addresses[2], "in use", "stop the program")
	proctest.Run(t, "up", "--dir", c.Dir).Exits(t, 1, c.Ports.Addresses[2], "in use")
	check(t, squatter.Close())
	c.Start(c.All()...) // the failed starts did no harm
	c.Run("put", "k", "v").OK(t)
}

func TestStoreInUse(t *testing.T) {
	c := proctest.Init(t, 4)
	c.Start(0)
	serveOnce(t, c.ReplicaDir(0)).Exits(t, 1, "in use")
	appendTo(t, filepath.Join(c.ReplicaDir(0), clusterdir.ReplicaFile), "listen = "+strconv.Quote(c.Ports.Addresses[1]))
	serveOnce(t, c.ReplicaDir(0)).Exits(t, 1, filepath.Join(c.ReplicaDir(0), clusterdir.DataDir), "in use", "stop")
	c.Stop(0)
}

func TestAnotherClustersFiles(t *testing.T) {
	ours, theirs := proctest.Init(t, 4), proctest.Init(t, 4)
	transplant := func(path string) {
		check(t, os.RemoveAll(filepath.Join(ours.Dir, path)))
		check(t, os.Rename(filepath.Join(theirs.Dir, path), filepath.Join(ours.Dir, path)))
	}
	theirs.Start(0)
	theirs.Stop(0)
	transplant("replica-0/data")
	serveOnce(t, ours.ReplicaDir(0)).Exits(t, 2, "another cluster")
	transplant("replica-1/identity.key")
	serveOnce(t, ours.ReplicaDir(1)).Exits(t, 2, "identity.key", "another cluster")
	transplant("client/client.key")
	ours.Run("get", "k").Exits(t, 2, "client.key", "another cluster")
}

func TestAnotherClustersClient(t *testing.T) {
	c, other := proctest.Start(t, 4), t.TempDir()
	proctest.Run(t, "init", "--dir", other, "--base-port", strconv.Itoa(c.Ports.Base)).OK(t)
	c.Run("put", "k", "v", "--dir", clusterdir.ClientDir(other)).Exits(t, 2, "another cluster")
	c.Run("status", "--dir", clusterdir.ClientDir(other)).Exits(t, 2, "another cluster")
	c.Run("get", "k").Exits(t, 1, "absent")
}

func TestLostStoreIsNotReplaced(t *testing.T) {
	c := proctest.Init(t, 4)
	c.Start(0)
	c.Stop(0)
	check(t, os.RemoveAll(filepath.Join(c.ReplicaDir(0), clusterdir.DataDir)))
	serveOnce(t, c.ReplicaDir(0)).Exits(t, 2, "lost")
}
