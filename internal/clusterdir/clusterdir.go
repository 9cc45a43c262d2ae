// Package clusterdir reads and writes the directories that replicas and clients
// run from. Each holds its owner's keys and a copy of the cluster file.
package clusterdir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/cluster"
	"github.com/duobft/duobft/internal/crypt"
)

// Names inside a replica's or a client's directory.
const (
	ClusterFile     = "cluster.toml"
	ReplicaFile     = "replica.toml"
	IdentityKeyFile = "identity.key"
	USIGKeyFile     = "usig.key"
	ClientKeyFile   = "client.key"
	DataDir         = "data"
	// NewStoreMarker, in DataDir, permits the store to be created, once. Without
	// it a replica that lost its store could vote a second time under its old keys.
	NewStoreMarker = "NEW"
)

const (
	replicaPrefix = "replica-"
	firstClient   = "client"
)

var (
	// ErrInvalid matches every error that the user must mend in a file or a setting.
	ErrInvalid = errors.New("invalid configuration")
	// ErrUnlistedKey matches, beside ErrInvalid, a key that the cluster file does not list.
	ErrUnlistedKey = errors.New("not listed")
)

type invalidError struct{ error }

func (e invalidError) Is(target error) bool { return target == ErrInvalid }
func (e invalidError) Unwrap() error        { return e.error }

func invalid(format string, args ...any) error { return invalidError{fmt.Errorf(format, args...)} }

// Replica is what a replica's directory says.
type Replica struct {
	Dir            string
	Config         *cluster.Config
	ID             int
	Identity, USIG crypt.Seed
	Listen         string
	ViewTimeout    time.Duration
}

// Client is what a client's directory says.
type Client struct {
	Config *cluster.Config
	Name   string
	Key    crypt.Seed
}

// ReplicaDir is where Init puts a replica.
func ReplicaDir(dir string, id int) string { return filepath.Join(dir, replicaPrefix+strconv.Itoa(id)) }

// ClientDir is where Init puts the first client.
func ClientDir(dir string) string { return filepath.Join(dir, firstClient) }

// LoadReplica reads a replica's directory, and checks that its keys are those of a member.
func LoadReplica(dir string) (*Replica, error) {
	if err := expect(dir, "replica", ReplicaDir(dir, 0), ReplicaFile, ClientKeyFile); err != nil {
		return nil, err
	}
	r := &Replica{Dir: dir}
	var err error
	if r.Config, err = LoadConfig(dir); err != nil {
		return nil, err
	}
	identityPath, usigPath := filepath.Join(dir, IdentityKeyFile), filepath.Join(dir, USIGKeyFile)
	if r.Identity, err = readKey(identityPath); err != nil {
		return nil, err
	}
	if r.USIG, err = readKey(usigPath); err != nil {
		return nil, err
	}
	if err := r.readSettings(); err != nil {
		return nil, err
	}
	member := r.Config.Replicas[r.ID]
	identity := public(r.Identity)
	if owner := slices.IndexFunc(r.Config.Replicas, func(m cluster.Replica) bool { return m.Identity == identity }); owner < 0 {
		return nil, unlisted(identityPath, fmt.Sprintf("the identity key of replica %d", r.ID))
	} else if owner != r.ID {
		return nil, invalid("%s is the key of replica %d, but %s says id = %d: restore this replica's own key and %s",
			identityPath, owner, ReplicaFile, r.ID, ReplicaFile)
	}
	if public(r.USIG) != member.USIG {
		return nil, unlisted(usigPath, fmt.Sprintf("the USIG key of replica %d", r.ID))
	}
	return r, nil
}

// LoadClient reads a client's directory, and checks that the cluster file lists its key.
func LoadClient(dir string) (*Client, error) {
	if err := expect(dir, "client", ClientDir(dir), ClientKeyFile, ReplicaFile); err != nil {
		return nil, err
	}
	config, err := LoadConfig(dir)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, ClientKeyFile)
	key, err := readKey(path)
	if err != nil {
		return nil, err
	}
	name, listed := config.ClientNames()[public(key)]
	if !listed {
		return nil, unlisted(path, "a client's key")
	}
	return &Client{Config: config, Name: name, Key: key}, nil
}

// ReplicaDirs lists the replicas' directories in a cluster's, by id. A directory that is absent has none.
func ReplicaDirs(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, invalid("%w: name a directory that you can read, or a new one", err)
	}
	var dirs []string
	for id := range cluster.MaxReplicas {
		path := ReplicaDir(dir, id)
		if slices.ContainsFunc(entries, func(e os.DirEntry) bool { return e.Name() == filepath.Base(path) }) {
			dirs = append(dirs, path)
		}
	}
	return dirs, nil
}

// ClientDirs lists a client's directory and then the usable ones beside it that
// are named DIR-NAME and hold other keys of the same cluster: at most limit in all.
func ClientDirs(dir string, limit int) ([]string, error) {
	first, err := LoadClient(dir)
	if err != nil {
		return nil, err
	}
	absolute, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	dirs, seen := []string{dir}, map[string]bool{first.Name: true}
	parent, prefix := filepath.Dir(absolute), filepath.Base(absolute)+"-"
	entries, _ := os.ReadDir(parent) // a parent that cannot be read offers no more keys
	for _, entry := range entries {
		if len(dirs) >= limit || !strings.HasPrefix(entry.Name(), prefix) {
			continue
		}
		path := filepath.Join(parent, entry.Name())
		if other, err := LoadClient(path); err == nil && other.Config.ID == first.Config.ID && !seen[other.Name] {
			dirs, seen[other.Name] = append(dirs, path), true
		}
	}
	return dirs, nil
}

// expect explains the usual mix-ups: no directory, the whole cluster's, or the other role's.
func expect(dir, role, inner, ownFile, otherFile string) error {
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return invalid("the %s directory %s does not exist: check the path, or make a cluster with `duobft init`", role, dir)
	case err != nil:
		return invalid("%w: check the path and its permissions", err)
	case !info.IsDir():
		return invalid("%s is a file: name the %s's directory", dir, role)
	case exists(filepath.Join(dir, ownFile)):
		return nil
	case exists(inner):
		return invalid("%s holds a whole cluster: name a %s's directory in it, such as %s", dir, role, inner)
	case exists(filepath.Join(dir, otherFile)):
		return invalid("%s is not a %s's directory, as it has %s and no %s: name one such as %s",
			dir, role, otherFile, ownFile, filepath.Join(filepath.Dir(filepath.Clean(dir)), filepath.Base(inner)))
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func public(seed crypt.Seed) crypt.PublicKey { return crypt.NewSigner(seed).Public() }

func unlisted(path, role string) error {
	return invalid("the key in %s is %w as %s in the %s beside it, and may be another cluster's: use a key and a %s of the same cluster",
		path, ErrUnlistedKey, role, ClusterFile, ClusterFile)
}
