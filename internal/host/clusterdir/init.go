package clusterdir

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/host/usig/statefile"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

// MostFaults is the Plan.Faults that asks for the most that the replicas tolerate.
const MostFaults = -1

// Plan describes a new cluster. Settings left at zero, except Faults, get their defaults.
type Plan struct {
	cluster.Settings
	// Rules are those to start on. Zero means the newest engine, with an application that has no name.
	Rules     cluster.Rules
	Addresses []string
	// Metrics has an address for each replica, or none at all.
	Metrics []string
	// Clients are names. The first is written to dir/client and the others to
	// dir/client-NAME. With none, there is one, named "client".
	Clients []string
	// Observers names the clients that may observe. If it is nil, Init allows the first, unless the rules have no observers.
	Observers   []string
	ViewTimeout time.Duration
	// Daemons gives each replica's USIG a directory of its own, for duobft-usig.
	Daemons bool
	// Genesis is the state to start from, if any. Fill then puts it in each replica's
	// directory, before that is in its place.
	Genesis cluster.Genesis
	Fill    func(replicaDir string) error
}

func (p Plan) withDefaults() Plan {
	p.Protocol = cmp.Or(p.Protocol, cluster.DuoBFT)
	p.Votes = cmp.Or(p.Votes, cluster.VotesAll)
	p.Primaries = cmp.Or(p.Primaries, cluster.PrimariesOne)
	p.Chains = cmp.Or(p.Chains, 1)
	p.Window = cmp.Or(p.Window, cluster.DefaultWindow)
	p.CheckpointBytes = cmp.Or(p.CheckpointBytes, cluster.DefaultCheckpointBytes)
	p.Sessions = cmp.Or(p.Sessions, cluster.DefaultSessions)
	p.ViewTimeout = cmp.Or(p.ViewTimeout, defaultViewTimeout)
	if p.Faults == MostFaults {
		p.Faults = p.Protocol.MostFaults(len(p.Addresses))
	}
	if len(p.Clients) == 0 {
		p.Clients = []string{firstClient}
	}
	return p
}

// dirSpec describes a directory to be written.
type dirSpec struct {
	name      string
	keys      map[string]crypt.Seed
	files     map[string][]byte
	replica   []byte                 // replica.toml; nil for anyone else
	usigState []byte                 // nil but for a daemon
	finish    func(dir string) error // may be nil
}

// Init makes keys and writes a directory under dir for each replica, each client and one administrator.
// It never overwrites, and on failure leaves none of them behind.
func Init(dir string, plan Plan) (*cluster.Config, error) {
	plan = plan.withDefaults()
	config := &cluster.Config{Settings: plan.Settings, Genesis: plan.Genesis}
	_, _ = rand.Read(config.ID[:]) // documented never to fail
	replicaFormat := rulesFormat
	if plan.Rules == cluster.FirstRules {
		replicaFormat = format
	} else if plan.Observers == nil {
		plan.Observers = plan.Clients[:1]
	}
	var specs []dirSpec
	for id, address := range plan.Addresses {
		identity, usig := crypt.NewSeed(), crypt.NewSeed()
		config.Replicas = append(config.Replicas, cluster.Replica{ID: id, Address: address, Identity: public(identity), USIG: public(usig)})
		keys := map[string]crypt.Seed{IdentityKeyFile: identity, USIGKeyFile: usig, LinkKeyFile: crypt.NewSeed()}
		settings := ReplicaPlan{ID: id, Address: address, ViewTimeout: plan.ViewTimeout}
		if len(plan.Metrics) > 0 {
			settings.Metrics = plan.Metrics[id]
		}
		if plan.Daemons {
			specs = append(specs, daemonSpec(config.ID, id, usig, public(keys[LinkKeyFile])))
			settings.USIG = unixPrefix + daemonSocket
			delete(keys, USIGKeyFile)
		}
		specs = append(specs, dirSpec{name: ReplicaDir("", id), keys: keys, replica: settings.encode(replicaFormat), finish: plan.Fill})
	}
	for i, name := range plan.Clients {
		key, dirName := crypt.NewSeed(), firstClient
		if i > 0 {
			dirName += "-" + name
		}
		config.Clients = append(config.Clients, cluster.Client{Name: name, Key: public(key)})
		specs = append(specs, dirSpec{name: dirName, keys: map[string]crypt.Seed{ClientKeyFile: key}})
	}
	adminKey := crypt.NewSeed()
	config.Admins, config.Threshold = []cluster.Client{{Name: firstAdmin, Key: public(adminKey)}}, 1
	specs = append(specs, dirSpec{name: firstAdmin, keys: map[string]crypt.Seed{AdminKeyFile: adminKey}})
	if err := cmp.Or(complete(config, plan), checkViewTimeout(plan.ViewTimeout)); err != nil {
		return nil, invalidError{err}
	}
	dir = filepath.Clean(dir)
	if err := checkVacant(dir, specs); err != nil {
		return nil, err
	}
	clusterFile := map[string][]byte{ClusterFile: encodeConfig(config)}
	for i := range specs {
		if specs[i].usigState == nil {
			specs[i].files = clusterFile
		}
	}
	if err := install(dir, specs); err != nil {
		return nil, fmt.Errorf("cannot write a cluster to %s: %w: choose a new directory that you can write to, on a disk with room", dir, err)
	}
	return config, nil
}

func checkVacant(dir string, specs []dirSpec) error {
	taken, err := ReplicaDirs(dir)
	if err != nil {
		return err
	}
	for _, m := range append(slices.Clip(specs), dirSpec{name: ClusterFile}) {
		if path := filepath.Join(dir, m.name); exists(path) {
			taken = append(taken, path)
		}
	}
	if len(taken) > 0 {
		return invalid("%s already exists, and init never overwrites: choose a new directory, or remove the old cluster yourself", taken[0])
	}
	return nil
}

// install writes everything under a temporary name and then renames it into place: in one
// step if dir is new, and one directory at a time if it exists (it may be a mount point).
func install(dir string, specs []dirSpec) error {
	parent, names := dir, []string{}
	for _, m := range specs {
		names = append(names, m.name)
	}
	within := ""
	if !exists(dir) {
		parent, within = filepath.Dir(dir), filepath.Base(dir)
		names = []string{within}
	}
	if err := os.MkdirAll(parent, 0o755); err != nil {
		return err
	}
	stage, err := os.MkdirTemp(parent, ".duobft-init-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(stage) }()
	root := filepath.Join(stage, within)
	if err := os.MkdirAll(root, 0o755); err != nil {
		return err
	}
	for _, m := range specs {
		path := filepath.Join(root, m.name)
		if err := cmp.Or(os.Mkdir(path, 0o700), m.fill(path)); err != nil {
			return err
		}
	}
	if err := syncDir(root); err != nil {
		return err
	}
	return moveAll(stage, parent, names)
}

// moveAll moves every named directory or none. Renaming a directory never replaces anything with content.
func moveAll(from, to string, names []string) (err error) {
	moved := 0
	defer func() {
		if err != nil {
			for _, name := range names[:moved] {
				_ = os.Rename(filepath.Join(to, name), filepath.Join(from, name))
			}
		}
	}()
	for _, name := range names {
		if err := os.Rename(filepath.Join(from, name), filepath.Join(to, name)); err != nil {
			return err
		}
		moved++
	}
	return syncDir(to)
}

func (m dirSpec) fill(dir string) error {
	for name, content := range m.files {
		if err := writeFile(filepath.Join(dir, name), content, 0o644); err != nil {
			return err
		}
	}
	for name, seed := range m.keys {
		text, err := encodeKey(seed)
		if err != nil {
			return err
		}
		if err := writeFile(filepath.Join(dir, name), text, 0o600); err != nil {
			return err
		}
	}
	if m.usigState != nil {
		if err := statefile.Create(filepath.Join(dir, daemonState), m.usigState); err != nil {
			return err
		}
	}
	if m.replica != nil {
		data := filepath.Join(dir, DataDir)
		if err := cmp.Or(
			writeFile(filepath.Join(dir, ReplicaFile), m.replica, 0o644),
			os.Mkdir(data, 0o700),
			writeFile(filepath.Join(data, NewStoreMarker), nil, 0o600),
			syncDir(data),
		); err != nil {
			return err
		}
	}
	if m.finish != nil {
		if err := m.finish(dir); err != nil {
			return err
		}
	}
	return syncDir(dir)
}

func writeFile(path string, content []byte, mode os.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return errors.Join(err, file.Sync(), file.Close())
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
