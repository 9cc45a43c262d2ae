package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/kvapp"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// These agree with compose.yaml.
const (
	replicas      = 4
	replicaUser   = 65532
	usigUser      = 65533
	group         = 65532
	composeSocket = "unix:/run/duobft/usig.sock"
)

// volume is filled from the directory source of a new cluster.
type volume struct {
	name, source string
	user         int
}

func composeVolumes() []volume {
	volumes := []volume{{"gateway", clusterdir.ClientDir(""), replicaUser}, {"operator", clusterdir.AdminDir(""), replicaUser}}
	for id := range replicas {
		replica, usig := clusterdir.ReplicaDir("", id), clusterdir.DaemonDir("", id)
		volumes = append(volumes, volume{replica, replica, replicaUser}, volume{usig, usig, usigUser})
	}
	return volumes
}

// fillVolumes makes a cluster if every volume under root is empty. It keeps no copy of
// any key, so a lost volume cannot come back with its old keys and an empty state.
func fillVolumes(root string) error {
	for id := range replicas {
		if err := os.Chown(filepath.Join(root, fmt.Sprint("socket-", id)), usigUser, group); err != nil {
			return err
		}
	}
	volumes := composeVolumes()
	var empty []string
	for _, v := range volumes {
		if absent(filepath.Join(root, v.name, own)) {
			empty = append(empty, v.name)
		}
	}
	if len(empty) == 0 {
		fmt.Println("The cluster exists, and keeps its keys and data.")
		return nil
	} else if len(empty) < len(volumes) {
		fmt.Printf("These volumes are empty, and their containers cannot run: %s. The others are untouched.\n"+
			"To delete all data and start afresh, run `docker compose down --volumes`.\n", strings.Join(empty, ", "))
		return nil
	}

	scratch, err := os.MkdirTemp("", "cluster")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }() // it is in memory, and ends with the container
	if err := makeCluster(scratch); err != nil {
		return err
	}
	for _, v := range volumes {
		err := install(filepath.Join(root, v.name), func(dir string) error { return handOver(filepath.Join(scratch, v.source), dir, v.user) })
		if err != nil {
			return fmt.Errorf("%w: run `docker compose down --volumes`, and try again", err)
		}
	}
	fmt.Println("Made a new cluster.")
	return nil
}

func makeCluster(dir string) error {
	plan := clusterdir.Plan{Settings: cluster.Settings{Faults: clusterdir.MostFaults}, Rules: kvapp.Application.Rules(), Daemons: true}
	for id := range replicas {
		plan.Addresses = append(plan.Addresses, fmt.Sprintf("replica-%d:7400", id))
	}
	if _, err := clusterdir.Init(dir, plan); err != nil {
		return err
	}
	for id := range replicas {
		if err := changeSetting(clusterdir.ReplicaDir(dir, id), "usig", composeSocket); err != nil {
			return err
		}
	}
	return makeCertificates(clusterdir.ClientDir(dir), filepath.Join(clusterdir.AdminDir(dir), "etcdctl"))
}

// handOver copies a directory durably, for one user alone.
func handOver(from, to string, user int) error {
	if err := os.CopyFS(to, os.DirFS(from)); err != nil {
		return err
	}
	return filepath.WalkDir(to, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		mode := fs.FileMode(0o600)
		if entry.IsDir() {
			mode = 0o700
		}
		if err := os.Chmod(path, mode); err != nil {
			return err
		}
		if err := os.Chown(path, user, group); err != nil {
			return err
		}
		return syncPath(path)
	})
}
