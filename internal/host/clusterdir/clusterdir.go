// Package clusterdir reads and writes the directories of replicas, clients and administrators. Each
// directory holds its owner's keys, a copy of the cluster file, and the history since that file.
//
// [LoadReplica], [LoadClient] and [LoadAdmin] read a directory into a [Replica], a [Client] or an
// [Admin]. [Init] writes all the directories of a new cluster at once. Parties that make their own
// keys use [NewReplica] or [NewHolder], share a [Description], and then call [Assemble] and [Join].
// A holder is a client or an administrator: a party that is only a name and a key.
//
// People edit these files, so an error names the file, the line where it can, and what to do. Start
// reading at LoadReplica.
package clusterdir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// Names inside the directories.
const (
	ClusterFile     = "cluster.toml"
	ReplicaFile     = "replica.toml"
	IdentityKeyFile = "identity.key"
	USIGKeyFile     = "usig.key"
	LinkKeyFile     = "usig-link.key"
	ClientKeyFile   = "client.key"
	AdminKeyFile    = "admin.key"
	HistoryDir      = "history"
	DataDir         = "data"
	// ObserverStore is the store within an observer's directory. It is made first, so it also shows whose
	// that directory is. Beside it are the cluster file and the history that the store has followed.
	ObserverStore = "observer-store"
	// NewStoreMarker is a file in DataDir that permits the store to be created, once. If the store
	// could be created at any time, a replica that had lost it could vote a second time with its old
	// keys.
	NewStoreMarker = "NEW"
)

const (
	replicaPrefix = "replica-"
	firstClient   = "client"
	firstAdmin    = "admin"
)

var (
	// ErrInvalid matches every error that the user must correct in a file or a setting.
	ErrInvalid = errors.New("invalid configuration")
	// ErrUnlistedKey matches, beside ErrInvalid, a key that the cluster file does not list.
	ErrUnlistedKey = errors.New("not listed")
)

type invalidError struct{ error }

func (e invalidError) Is(target error) bool { return target == ErrInvalid }
func (e invalidError) Unwrap() error        { return e.error }

func invalid(format string, args ...any) error { return invalidError{fmt.Errorf(format, args...)} }

// Invalidf is like fmt.Errorf, but its result also matches [ErrInvalid].
func Invalidf(format string, args ...any) error { return invalid(format, args...) }

// Client is what a client's directory says.
type Client struct {
	Dir     string
	History *membership.History
	// Config is History.Current().
	Config *cluster.Config
	// Name is empty if the key is not, or not yet, listed.
	Name string
	Key  crypt.Seed
}

// Admin is what an administrator's directory says.
type Admin struct {
	Dir     string
	History *membership.History
	Key     crypt.Seed
}

// ReplicaDir is where Init puts a replica.
func ReplicaDir(dir string, id int) string { return filepath.Join(dir, replicaPrefix+strconv.Itoa(id)) }

// ClientDir is where Init puts the first client.
func ClientDir(dir string) string { return filepath.Join(dir, firstClient) }

// AdminDir is where Init puts the administrator.
func AdminDir(dir string) string { return filepath.Join(dir, firstAdmin) }

// LoadClient reads a client's directory.
func LoadClient(dir string) (*Client, error) {
	if err := checkDir(dir, "client", ClientDir(dir), ClientKeyFile); err != nil {
		return nil, err
	}
	history, err := LoadHistory(dir)
	if err != nil {
		return nil, err
	}
	key, err := readKey(filepath.Join(dir, ClientKeyFile))
	if err != nil {
		return nil, err
	}
	config := history.Current()
	return &Client{Dir: dir, History: history, Config: config, Name: config.ClientName(public(key)), Key: key}, nil
}

// LoadAdmin reads an administrator's directory.
func LoadAdmin(dir string) (*Admin, error) {
	if err := checkDir(dir, "administrator", AdminDir(dir), AdminKeyFile); err != nil {
		return nil, err
	}
	history, err := LoadHistory(dir)
	if err != nil {
		return nil, err
	}
	key, err := readKey(filepath.Join(dir, AdminKeyFile))
	if err != nil {
		return nil, err
	}
	return &Admin{Dir: dir, History: history, Key: key}, nil
}

// ReplicaDirs lists the replicas' directories in a cluster's, by id. A directory that is absent has none.
func ReplicaDirs(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, invalid("%w: name a directory that you can read, or a new one", err)
	}
	var ids []int
	for _, entry := range entries {
		id, err := strconv.Atoi(strings.TrimPrefix(entry.Name(), replicaPrefix))
		if err == nil && id >= 0 && entry.Name() == ReplicaDir("", id) {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	var dirs []string
	for _, id := range ids {
		dirs = append(dirs, ReplicaDir(dir, id))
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
	dirs, seen := []string{dir}, map[string]bool{first.Name: true, "": true}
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

// checkDir explains the usual mistakes in naming a directory: it does not exist, it is the whole
// cluster's, or it is another role's.
func checkDir(dir, role, inner, ownFile string) error {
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
	case exists(filepath.Join(dir, ObserverStore)):
		return invalid("%s holds an observer's data, as `duobft gateway --data` keeps it, and no key: name %s's directory", dir, withArticle(role))
	case exists(inner):
		return invalid("%s holds a whole cluster: name %s's directory in it, such as %s", dir, withArticle(role), inner)
	}
	for _, otherFile := range []string{ReplicaFile, ClientKeyFile, AdminKeyFile} {
		if exists(filepath.Join(dir, otherFile)) {
			return invalid("%s is not %s's directory, as it has %s and no %s: name one such as %s",
				dir, withArticle(role), otherFile, ownFile, filepath.Join(filepath.Dir(filepath.Clean(dir)), filepath.Base(inner)))
		}
	}
	return nil
}

func withArticle(role string) string {
	if strings.HasPrefix(role, "a") {
		return "an " + role
	}
	return "a " + role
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
