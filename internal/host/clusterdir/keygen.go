package clusterdir

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

// nameFile keeps the name that a client or an administrator asks to be listed by.
const nameFile = "name.toml"

// ReplicaPlan is what goes into a new replica.toml.
type ReplicaPlan struct {
	ID      int
	Address string
	// USIG is a daemon's address. If it is empty, the USIG runs in the replica's process.
	USIG        string
	ViewTimeout time.Duration
	// Metrics is where metrics and probes are served, or empty.
	Metrics string
}

// NewReplica makes the directory of a replica that has yet to join a cluster.
func NewReplica(dir string, plan ReplicaPlan) error {
	d := Description{Role: RoleReplica, Replica: cluster.Replica{ID: plan.ID, Address: plan.Address}}
	if err := cmp.Or(d.validate(), checkViewTimeout(plan.ViewTimeout)); err != nil {
		return invalidError{err}
	}
	m := dirSpec{keys: map[string]crypt.Seed{IdentityKeyFile: crypt.NewSeed(), LinkKeyFile: crypt.NewSeed()}}
	if plan.USIG == "" {
		m.keys[USIGKeyFile] = crypt.NewSeed()
	} else if err := checkUSIGAddress(plan.USIG); err != nil {
		return invalidError{err}
	}
	m.replica = fmt.Appendf(plan.encode(format), addressText, plan.Address)
	return m.create(dir)
}

// NewHolder makes the directory of a client or an administrator that has yet to join a cluster.
func NewHolder(dir string, role Role, name string) error {
	if err := (Description{Role: role, Holder: cluster.Client{Name: name}}).validate(); err != nil {
		return invalidError{err}
	}
	return dirSpec{
		keys:  map[string]crypt.Seed{role.KeyFile(): crypt.NewSeed()},
		files: map[string][]byte{nameFile: fmt.Appendf(nil, "format = %d\nname = %q\n", format, name)},
	}.create(dir)
}

// create writes one directory, which must be absent or empty. An empty one may be a mount point.
func (m dirSpec) create(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return invalid("%w: name a new directory", err)
	}
	for _, entry := range entries {
		if entry.Name() != "lost+found" {
			return invalid("%s already holds %s, and keygen never overwrites: name a new directory", dir, entry.Name())
		}
	}
	if dir = filepath.Clean(dir); exists(dir) {
		err = m.fill(dir)
	} else {
		m.name = filepath.Base(dir)
		err = install(filepath.Dir(dir), []dirSpec{m})
	}
	if err != nil {
		return fmt.Errorf("cannot write keys to %s: %w: choose a new directory that you can write to, on a disk with room", dir, err)
	}
	return nil
}

// AddKey makes a key beside a replica's others of the kind that first names,
// IdentityKeyFile or USIGKeyFile. It returns the file's path and the public key.
func AddKey(dir, first string) (string, crypt.PublicKey, error) {
	if err := checkDir(dir, "replica", ReplicaDir(dir, 0), ReplicaFile); err != nil {
		return "", crypt.PublicKey{}, err
	}
	if RoleOf(dir) != RoleReplica {
		return "", crypt.PublicKey{}, invalid("%s has no %s: name a replica's directory", dir, ReplicaFile)
	}
	names, err := keyFiles(dir, first)
	if err != nil {
		return "", crypt.PublicKey{}, err
	}
	pattern, last := strings.TrimSuffix(first, keySuffix)+"-%d"+keySuffix, 1
	for _, name := range names {
		var number int
		_, _ = fmt.Sscanf(name, pattern, &number) // any other name counts as 0
		last = max(last, number)
	}
	path, seed := filepath.Join(dir, fmt.Sprintf(pattern, last+1)), crypt.NewSeed()
	text, err := encodeKey(seed)
	if err == nil {
		err = writeAtomically(path, text, 0o600, os.Link) // in one step, as the replica may be reading
	}
	return path, public(seed), err
}
