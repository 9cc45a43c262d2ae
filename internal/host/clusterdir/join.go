package clusterdir

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// Assemble writes the cluster file of a new cluster whose parties have made their own keys.
// Of the plan it takes the settings, the rules, the observers and the genesis. It never overwrites.
func Assemble(path string, plan Plan, threshold int, parties []Description) (*cluster.Config, error) {
	config := &cluster.Config{Threshold: threshold, Genesis: plan.Genesis}
	plan.Addresses = nil
	_, _ = rand.Read(config.ID[:]) // documented never to fail
	for _, d := range parties {
		switch d.Role {
		case RoleReplica:
			config.Replicas, plan.Addresses = append(config.Replicas, d.Replica), append(plan.Addresses, d.Replica.Address)
		case RoleClient:
			config.Clients = append(config.Clients, d.Holder)
		case RoleAdmin:
			config.Admins = append(config.Admins, d.Holder)
		}
	}
	config.Settings = plan.withDefaults().Settings
	if len(config.Admins) == 0 {
		return nil, invalid("no description is an administrator's, so nothing could ever change: make one with `duobft keygen admin`")
	}
	if err := complete(config, plan); err != nil {
		return nil, invalidError{err}
	}
	err := CreateFile(path, encodeConfig(config))
	if errors.Is(err, os.ErrExist) {
		return nil, invalid("%s already exists, and assemble never overwrites: name another file with --out", path)
	}
	return config, err
}

// LoadSource reads a cluster file, or the one in a directory together with its history.
func LoadSource(path string) (*membership.History, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return LoadHistory(path)
	}
	first, err := ReadClusterFile(path)
	if err != nil {
		return nil, err
	}
	return membership.NewHistory(first), nil
}

// Join gives a directory the cluster file of source, unless it has it, and the changes since.
// It returns the history that the directory then has.
func Join(dir string, source *membership.History) (*membership.History, error) {
	role, path := RoleOf(dir), filepath.Join(dir, ClusterFile)
	if role == "" {
		return nil, invalid("%s holds no keys: make them first, with `duobft keygen`", dir)
	}
	if !exists(path) {
		if err := CreateFile(path, encodeConfig(source.First())); err != nil {
			return nil, err
		}
	}
	own, err := LoadHistory(dir)
	switch {
	case err != nil:
		return nil, err
	case own.First().Fingerprint() != source.First().Fingerprint():
		return nil, invalid("%s has another fingerprint, and join never overwrites: make a new directory for this cluster", path)
	case role == RoleReplica && !exists(filepath.Join(dir, DataDir, NewStoreMarker)):
		return own, nil // a replica that has already run must decide for itself when to follow a change
	}
	for epoch, update := range source.Since(own.Epoch()) {
		if epoch.Recovery != 0 {
			break // handovers only
		}
		if err := SaveUpdate(dir, epoch, update); err != nil {
			return nil, err
		}
	}
	return LoadHistory(dir)
}
