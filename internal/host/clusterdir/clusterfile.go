package clusterdir

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/oasisprotocol/curve25519-voi/curve"
)

// clusterFile is the content of cluster.toml. No setting has a default, because two releases with
// different defaults would disagree about the cluster.
type clusterFile struct {
	Format          int                `toml:"format"`
	ID              *string            `toml:"id"`
	Configuration   *uint64            `toml:"configuration"`
	Protocol        *cluster.Protocol  `toml:"protocol"`
	Faults          *int               `toml:"faults"`
	Votes           *cluster.Votes     `toml:"votes"`
	Chains          *int               `toml:"chains"`
	Primaries       *cluster.Primaries `toml:"primaries"`
	Window          *int               `toml:"window"`
	CheckpointBytes *uint64            `toml:"checkpoint_bytes"`
	Sessions        *uint64            `toml:"sessions"`
	Replicas        []struct {
		ID       *int   `toml:"id"`
		Address  string `toml:"address"`
		Identity string `toml:"identity_key"`
		USIG     string `toml:"usig_key"`
	} `toml:"replica"`
	Clients []holderEntry `toml:"client"`
	// A file with no administrators describes a cluster that cannot change.
	Admins    []holderEntry `toml:"administrator"`
	Threshold int           `toml:"threshold"`
	// Only a cluster that was restored from a backup has a genesis.
	Genesis *genesisEntry `toml:"genesis"`
}

type genesisEntry struct {
	Height *uint64 `toml:"height"`
	Bytes  *uint64 `toml:"bytes"`
	Root   *string `toml:"state_root"`
}

func (f *fields) genesis(entry *genesisEntry) cluster.Genesis {
	if entry == nil {
		return cluster.Genesis{}
	}
	g := cluster.Genesis{
		Height: required(f, "genesis.height", entry.Height), Bytes: required(f, "genesis.bytes", entry.Bytes),
		Root: f.hex("genesis.state_root", required(f, "genesis.state_root", entry.Root)),
	}
	if g.Height < 1 || g.Height > cluster.MaxHeight {
		f.fail("genesis.height", "genesis.height is %d, outside 1 to %d: %s", g.Height, uint64(cluster.MaxHeight), f.advice)
	}
	return g
}

type holderEntry struct {
	Name string `toml:"name"`
	Key  string `toml:"key"`
}

// LoadConfig reads and validates a directory's cluster file: the first configuration, whatever has changed since.
func LoadConfig(dir string) (*cluster.Config, error) {
	path := filepath.Join(dir, ClusterFile)
	if !exists(path) {
		return nil, invalid("%s is missing: restore it, or install the cluster's with `duobft join`", path)
	}
	return ReadClusterFile(path)
}

// ReadClusterFile is LoadConfig for a file of any name.
func ReadClusterFile(path string) (*cluster.Config, error) {
	var file clusterFile
	if err := readTOML(path, &file); err != nil {
		return nil, err
	}
	config, err := file.config()
	if err == nil {
		err = cmp.Or(checkRulesEntry(config), config.Validate())
	}
	if err != nil {
		return nil, locate(path, err)
	}
	return config, nil
}

const copyCure = "copy it from another member's " + ClusterFile

// fields converts settings one after another, and keeps the first error.
type fields struct {
	err    error
	advice string
	// entry and owner are set within a table: "replica.0." and " of replica 7", say.
	entry, owner string
}

func (f *fields) fail(setting, format string, args ...any) {
	if f.err == nil {
		f.err = cluster.Blame(f.entry+setting, "", format, args...)
	}
}

func required[T any](f *fields, name string, value *T) T {
	if value == nil {
		f.fail(name, "the setting %s%s is missing: %s", name, f.owner, f.advice)
		value = new(T)
	}
	return *value
}

func (f *fields) hex(name, text string) [32]byte {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != 32 {
		f.fail(name, "%s%s is %.80q, not 64 hexadecimal digits: %s", name, f.owner, text, f.advice)
		return [32]byte{}
	}
	return [32]byte(raw)
}

// key refuses a point of small order too, since anyone can sign for it.
func (f *fields) key(name, text string) crypt.PublicKey {
	compressed := curve.CompressedEdwardsY(f.hex(name, text))
	if point, err := curve.NewEdwardsPoint().SetCompressedY(&compressed); err != nil || point.IsSmallOrder() {
		f.fail(name, "%s%s is not a sound Ed25519 public key: %s", name, f.owner, f.advice)
	}
	return crypt.PublicKey(compressed)
}

func (file *clusterFile) config() (*cluster.Config, error) {
	f := &fields{advice: copyCure}
	config := &cluster.Config{
		ID:     f.hex("id", required(f, "id", file.ID)),
		Number: required(f, "configuration", file.Configuration),
		Settings: cluster.Settings{
			Protocol:        required(f, "protocol", file.Protocol),
			Faults:          required(f, "faults", file.Faults),
			Votes:           required(f, "votes", file.Votes),
			Chains:          required(f, "chains", file.Chains),
			Primaries:       required(f, "primaries", file.Primaries),
			Window:          required(f, "window", file.Window),
			CheckpointBytes: required(f, "checkpoint_bytes", file.CheckpointBytes),
			Sessions:        required(f, "sessions", file.Sessions),
		},
		Threshold: file.Threshold,
		Genesis:   f.genesis(file.Genesis),
	}
	if f.err != nil {
		return nil, f.err
	}
	for i, entry := range file.Replicas {
		f.entry, f.owner = fmt.Sprintf("replica.%d.", i), " of this [[replica]]"
		id := required(f, "id", entry.ID)
		f.owner = fmt.Sprintf(" of replica %d", id)
		if entry.Address == "" {
			required[string](f, "address", nil)
		}
		config.Replicas = append(config.Replicas, cluster.Replica{
			ID:       id,
			Address:  entry.Address,
			Identity: f.key("identity_key", entry.Identity),
			USIG:     f.key("usig_key", entry.USIG),
		})
	}
	config.Clients, config.Admins = f.holders("client", file.Clients), f.holders("administrator", file.Admins)
	Sort(config)
	config.SetEntries(config.Clients)
	return config, f.err
}

func (f *fields) holders(role string, entries []holderEntry) (holders []cluster.Client) {
	for i, entry := range entries {
		f.entry, f.owner = fmt.Sprintf("%s.%d.", role, i), fmt.Sprintf(" of %s %.80q", role, entry.Name)
		if entry.Name == "" {
			required[string](f, "name", nil)
		}
		holders = append(holders, cluster.Client{Name: entry.Name, Key: f.key("key", entry.Key)})
	}
	return holders
}

// Sort puts replicas in order of id and the others in order of name, so that
// moving an entry in a file does not change the fingerprint.
func Sort(config *cluster.Config) {
	slices.SortStableFunc(config.Replicas, func(a, b cluster.Replica) int { return cmp.Compare(a.ID, b.ID) })
	for _, holders := range [][]cluster.Client{config.Clients, config.Admins} {
		slices.SortStableFunc(holders, func(a, b cluster.Client) int { return cmp.Compare(a.Name, b.Name) })
	}
}

const clusterHead = `# A DuoBFT cluster as it was made. Every party has a copy of this file, and the
# copies must say the same. It holds no secrets. Comments and layout are free.
# It stays as it is when members change: "duobft member list" shows the present ones.
format = %d

# Drawn at random when the cluster was made, and part of everything signed.
id = %q
# Counts changes of members and keys.
configuration = %d
# How many administrators must sign a change.
threshold = %d

# The settings below, but for faults, are fixed for the life of the cluster.

# "duobft": hybrid and BFT commits, N >= 3f+1. "minbft": hybrid only, N >= 2f+1.
protocol = %q
# f: how many replicas may be down or lying at once.
faults = %d
# "all": votes go to every replica. "linear": to the primary only.
votes = %q
# How many chains of blocks run side by side.
chains = %d
# "one": a single replica leads every chain. "all": the chains are shared out.
primaries = %q
# How many blocks a primary may send ahead of a certified one.
window = %d
# How much log lies between two checkpoints.
checkpoint_bytes = %d
# How many sessions are remembered for each client key.
sessions = %d
`

// encodeConfig needs a valid config: its strings are then ASCII, which Go and TOML quote alike.
func encodeConfig(c *cluster.Config) []byte {
	text := fmt.Appendf(nil, clusterHead, format, c.ID, c.Number, c.Threshold, c.Protocol, c.Faults,
		c.Votes, c.Chains, c.Primaries, c.Window, c.CheckpointBytes, c.Sessions)
	if g := c.Genesis; g.Height > 0 {
		text = fmt.Appendf(text, "\n# The state that the cluster started from: a backup's.\n[genesis]\nheight = %d\nbytes = %d\nstate_root = %q\n", g.Height, g.Bytes, g.Root)
	}
	text = append(text, "\n# The members. An address may be changed; an id or a key may not.\n"...)
	for _, r := range c.Replicas {
		text = fmt.Appendf(text, "[[replica]]\nid = %d\naddress = %q\nidentity_key = %q\nusig_key = %q\n\n", r.ID, r.Address, r.Identity, r.USIG)
	}
	text = append(text, "# Only these keys may submit commands."...)
	comments := markComments(c)
	for _, client := range c.Entries() {
		text = fmt.Appendf(text, "%s\n[[client]]\nname = %q\nkey = %q\n", comments[client.Key], client.Name, client.Key)
	}
	text = append(text, "\n# These keys sign changes."...)
	for _, admin := range c.Admins {
		text = fmt.Appendf(text, "\n[[administrator]]\nname = %q\nkey = %q\n", admin.Name, admin.Key)
	}
	return text
}
