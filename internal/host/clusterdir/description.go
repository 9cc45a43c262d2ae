package clusterdir

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"path/filepath"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

// Role says what a directory is for.
type Role string

// The roles.
const (
	RoleReplica Role = "replica"
	RoleClient  Role = "client"
	RoleAdmin   Role = "admin"
)

// RoleOf tells a directory's role from its files. It is empty if there is none.
func RoleOf(dir string) Role {
	switch {
	case exists(filepath.Join(dir, ReplicaFile)):
		return RoleReplica
	case exists(filepath.Join(dir, ClientKeyFile)):
		return RoleClient
	case exists(filepath.Join(dir, AdminKeyFile)):
		return RoleAdmin
	}
	return ""
}

// KeyFile is the name of a client's or an administrator's key.
func (r Role) KeyFile() string { return string(r) + keySuffix }

// Description is what a party tells the others of itself. It holds no secret.
type Description struct {
	Role Role
	// A replica has Replica, and anyone else Holder.
	Replica cluster.Replica
	Holder  cluster.Client
	// Quote and Collateral vouch for a USIG in an enclave.
	Quote, Collateral []byte
}

type descriptionFile struct {
	Format     int    `toml:"format"`
	Role       Role   `toml:"role"`
	Name       string `toml:"name"`
	Key        string `toml:"key"`
	ID         *int   `toml:"id"`
	Address    string `toml:"address"`
	Identity   string `toml:"identity_key"`
	USIG       string `toml:"usig_key"`
	Quote      string `toml:"quote"`
	Collateral string `toml:"collateral"`
}

// Encode gives the description as TOML.
func (d Description) Encode() []byte {
	text := fmt.Appendf(nil, "# Describes a party to a DuoBFT cluster. It holds no secrets.\nformat = %d\nrole = %q\n", format, d.Role)
	if d.Role != RoleReplica {
		return fmt.Appendf(text, "name = %q\nkey = %q\n", d.Holder.Name, d.Holder.Key)
	}
	r := d.Replica
	text = fmt.Appendf(text, "id = %d\naddress = %q\nidentity_key = %q\nusig_key = %q\n", r.ID, r.Address, r.Identity, r.USIG)
	if len(d.Quote) > 0 {
		text = fmt.Appendf(text, "quote = %q\ncollateral = %q\n", toBase64(d.Quote), toBase64(d.Collateral))
	}
	return text
}

// ReadDescription reads what Encode made.
func ReadDescription(path string) (Description, error) {
	var file descriptionFile
	if err := readTOML(path, &file); err != nil {
		return Description{}, err
	}
	d, f := Description{Role: file.Role}, &fields{advice: "ask its owner for the output of `duobft describe`"}
	switch file.Role {
	case RoleReplica:
		d.Replica = cluster.Replica{
			ID: required(f, "id", file.ID), Address: file.Address,
			Identity: f.key("identity_key", file.Identity), USIG: f.key("usig_key", file.USIG),
		}
		d.Quote, d.Collateral = f.base64("quote", file.Quote), f.base64("collateral", file.Collateral)
	case RoleClient, RoleAdmin:
		d.Holder = cluster.Client{Name: file.Name, Key: f.key("key", file.Key)}
	default:
		f.fail("role", "role is %.80q, not replica, client or admin: %s", file.Role, f.advice)
	}
	if f.err == nil {
		f.err = d.validate()
	}
	if f.err != nil {
		return d, locate(path, f.err)
	}
	return d, nil
}

// validate checks the id, address or name by putting it in a small configuration that is otherwise
// valid.
func (d Description) validate() error {
	replica, holder := cluster.Replica{Address: "localhost:1"}, cluster.Client{Name: "any"}
	if d.Role == RoleReplica {
		replica = d.Replica
	} else {
		holder = d.Holder
	}
	if err := checkClient(holder); err != nil {
		return err
	}
	replica.Identity, replica.USIG, holder.Key = crypt.PublicKey{1}, crypt.PublicKey{2}, crypt.PublicKey{3}
	config := cluster.Config{
		ID: crypt.Digest{1}, Settings: Plan{}.withDefaults().Settings,
		Replicas: []cluster.Replica{replica}, Clients: []cluster.Client{holder},
	}
	if d.Role == RoleAdmin {
		config.Clients[0].Name, holder.Key = "any", crypt.PublicKey{4}
		config.Admins, config.Threshold = []cluster.Client{holder}, 1
	}
	return config.Validate()
}

// DescribeHolder describes a client's or an administrator's directory, whether or not it has joined a cluster.
func DescribeHolder(dir string, role Role) (Description, error) {
	seed, err := readKey(filepath.Join(dir, role.KeyFile()))
	if err != nil {
		return Description{}, err
	}
	d := Description{Role: role, Holder: cluster.Client{Key: public(seed)}}
	if path := filepath.Join(dir, nameFile); exists(path) {
		var file struct {
			Format int    `toml:"format"`
			Name   string `toml:"name"`
		}
		if err := readTOML(path, &file); err != nil {
			return d, err
		}
		d.Holder.Name = file.Name
	} else if first, err := LoadConfig(dir); err == nil {
		d.Holder.Name = cmp.Or(first.ClientName(d.Holder.Key), AdminName(first, d.Holder.Key))
	}
	if err := d.validate(); err != nil {
		return d, locate(filepath.Join(dir, nameFile), err)
	}
	return d, nil
}

// AdminName is the name of an administrator's key, or empty.
func AdminName(config *cluster.Config, key crypt.PublicKey) string {
	for _, admin := range config.Admins {
		if admin.Key == key {
			return admin.Name
		}
	}
	return ""
}

func toBase64(data []byte) string { return base64.StdEncoding.EncodeToString(data) }

func (f *fields) base64(name, text string) []byte {
	data, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		f.err = cmp.Or(f.err, cluster.Blame(name, text, "%s is not base64: %s", name, f.advice))
	}
	return data
}
