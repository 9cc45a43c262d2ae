package node

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// loadObserverDir returns the history in an observer's directory, or nil if the directory is yet to be
// made. It writes nothing, so a directory that is refused stays as it was.
func loadObserverDir(dir string, client *clusterdir.Client) (*membership.History, error) {
	const cure = "give the observer a new or empty directory"
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, clusterdir.Invalidf("cannot use %s for an observer's data: %w; %s", dir, err, cure)
	}
	names := map[string]bool{}
	for _, entry := range entries {
		names[entry.Name()] = true
	}
	delete(names, "lost+found") // the directory may be the top of a new disk
	switch role := clusterdir.RoleOf(dir); {
	case role != "":
		return nil, clusterdir.Invalidf("%s is the directory of the cluster's %s, and not an observer's; %s", dir, role, cure)
	case len(names) > 0 && !names[clusterdir.ObserverStore]:
		return nil, clusterdir.Invalidf("%s holds files that are not an observer's, and may be a replica's store; %s", dir, cure)
	case !names[clusterdir.ClusterFile]:
		return nil, nil
	}
	history, err := clusterdir.LoadHistory(dir)
	if err == nil && history.First().Fingerprint() != client.History.First().Fingerprint() {
		err = clusterdir.Invalidf("%s holds an observer's data of another cluster than that of %s; %s", dir, client.Dir, cure)
	}
	return history, err
}

// makeObserverDir durably makes whatever an observer's directory lacks.
func makeObserverDir(dir string, client *clusterdir.Client) error {
	err := os.MkdirAll(filepath.Join(dir, clusterdir.ObserverStore), 0o700)
	var clusterFile []byte
	if err == nil {
		clusterFile, err = os.ReadFile(filepath.Join(client.Dir, clusterdir.ClusterFile))
	}
	if err == nil {
		err = clusterdir.CreateFile(filepath.Join(dir, clusterdir.ClusterFile), clusterFile)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("cannot make an observer's directory at %s: %w; check the path and its permissions", dir, err)
	}
	return nil
}
