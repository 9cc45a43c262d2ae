package setup

import (
	"fmt"
	"strings"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// Assemble writes to path the cluster file for the described parties. The threshold is how many
// administrators must sign a change. If from is not nil, the cluster starts from that backup.
func Assemble(path string, parties []clusterdir.Description, threshold int, settings Settings, from *backup.Header) (*cluster.Config, error) {
	replicas := 0
	for _, d := range parties {
		if d.Role == clusterdir.RoleReplica {
			replicas++
		}
	}
	plan, err := settings.resolve(replicas, DescribedClients(parties), from)
	if err != nil {
		return nil, err
	}
	return clusterdir.Assemble(path, plan, threshold, parties)
}

// DescribedClients returns the names of the clients among the parties.
func DescribedClients(parties []clusterdir.Description) (names []string) {
	for _, d := range parties {
		if d.Role == clusterdir.RoleClient {
			names = append(names, d.Holder.Name)
		}
	}
	return names
}

// Join installs in dir the cluster file at source, with its history if source is a directory.
// If expected is not nil, the cluster file must have that fingerprint.
func Join(dir, source string, expected *string) (*membership.History, error) {
	history, err := clusterdir.LoadSource(source)
	if err != nil {
		return nil, err
	}
	if actual := history.First().Fingerprint(); expected != nil && !strings.EqualFold(strings.TrimSpace(*expected), actual.String()) {
		return nil, fmt.Errorf("%s has the fingerprint %s, not %.80q, so nothing was installed: get the right cluster file", source, actual, *expected)
	}
	return clusterdir.Join(dir, history)
}

// IsListed reports whether a configuration lists the key in a party's directory.
func IsListed(dir string, config *cluster.Config) (bool, error) {
	role := clusterdir.RoleOf(dir)
	if role != clusterdir.RoleReplica {
		d, err := clusterdir.DescribeHolder(dir, role)
		if role == clusterdir.RoleAdmin {
			return clusterdir.AdminName(config, d.Holder.Key) != "", err
		}
		return config.ClientName(d.Holder.Key) != "", err
	}
	r, err := clusterdir.LoadReplica(dir)
	if err != nil {
		return false, err
	}
	_, index := r.Identity(config)
	return index >= 0 && index < config.N(), nil
}
