package cluster

import (
	"errors"
	"math"

	"golang.org/x/crypto/cryptobyte"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/sgx"
)

// Roll is the list of a configuration's signers: the part that it takes to check its replicas' signatures.
type Roll struct {
	Number     uint64
	Faults     int
	Identities []crypt.PublicKey
	// Rest is the digest of everything else but the addresses.
	Rest crypt.Digest
}

// Fingerprint names the configuration that the roll is of.
func (r Roll) Fingerprint(cluster crypt.Digest) crypt.Digest {
	t := crypt.NewText("configuration", cluster).Uint(r.Number).Uint(uint64(r.Faults)).Digest(r.Rest)
	for _, key := range r.Identities {
		t = t.Digest(key)
	}
	return crypt.Hash(t)
}

// Roll lists the replicas' identity keys.
func (c *Config) Roll() Roll {
	roll := Roll{Number: c.Number, Faults: c.Faults, Rest: crypt.Hash(c.encode(false))}
	for _, replica := range c.Replicas {
		roll.Identities = append(roll.Identities, replica.Identity)
	}
	return roll
}

// Fingerprint names a configuration. It leaves out addresses, since each party may
// reach a replica by another, and whatever is not encoded.
func (c *Config) Fingerprint() crypt.Digest { return c.Roll().Fingerprint(c.ID) }

// Charter is the fingerprint by which a change proposal names the configuration. Readmissions do not
// change it. Otherwise a member could void every proposal to remove it by restarting its enclave.
func (c *Config) Charter() crypt.Digest {
	if c.Basis != (crypt.Digest{}) {
		return c.Basis
	}
	return c.Fingerprint()
}

// Encode gives the canonical form of a configuration that is within the limits.
// Leavers and Recoveries are not part of it.
func (c *Config) Encode() []byte { return c.encode(true) }

func (c *Config) encode(addresses bool) []byte {
	var b cryptobyte.Builder
	text := func(s string) { b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(s)) }) }
	numbers := func(list ...uint64) {
		for _, n := range list {
			b.AddUint64(n)
		}
	}
	b.AddBytes(c.ID[:])
	text(string(c.Protocol))
	text(string(c.Votes))
	text(string(c.Primaries))
	numbers(c.Number, uint64(c.Faults), uint64(c.Chains), uint64(c.Window), c.CheckpointBytes, c.Sessions, uint64(c.Threshold))
	numbers(c.Genesis.Height, c.Genesis.Bytes)
	b.AddBytes(c.Genesis.Root[:])
	b.AddBytes(c.Basis[:])
	numbers(uint64(c.Lead))

	numbers(uint64(len(c.Replicas)))
	for _, r := range c.Replicas {
		numbers(uint64(r.ID), r.Admitted)
		b.AddBytes(r.Identity[:])
		b.AddBytes(r.USIG[:])
		if addresses {
			text(r.Address)
		}
	}
	for _, holders := range [][]Client{c.Entries(), c.Admins} {
		numbers(uint64(len(holders)))
		for _, holder := range holders {
			text(holder.Name)
			b.AddBytes(holder.Key[:])
		}
	}
	if a := c.Attestation; a != nil {
		b.AddBytes(a.Root[:])
		numbers(a.Interval, uint64(len(a.Measurements)))
		for _, measurement := range a.Measurements {
			b.AddBytes(measurement[:])
		}
		numbers(uint64(len(a.Statuses)))
		for _, status := range a.Statuses {
			text(status)
		}
	}
	return b.BytesOrPanic()
}

// reader remembers a failure, after which it reads zeros.
type reader struct {
	rest   cryptobyte.String
	failed bool
}

func (r *reader) number(limit uint64) (n uint64) {
	if r.failed = r.failed || !r.rest.ReadUint64(&n) || n > limit; r.failed {
		return 0
	}
	return n
}

func (r *reader) count(limit int) int { return int(r.number(uint64(limit))) }

func (r *reader) key() (key [32]byte) {
	r.failed = r.failed || !r.rest.CopyBytes(key[:])
	return key
}

func (r *reader) text() string {
	const longest = 300 // a host name and a port
	var s cryptobyte.String
	r.failed = r.failed || !r.rest.ReadUint16LengthPrefixed(&s) || len(s) > longest
	return string(s)
}

func (r *reader) holders(limit int) (holders []Client) {
	for i := r.count(limit); i > 0 && !r.failed; i-- {
		holders = append(holders, Client{Name: r.text(), Key: r.key()})
	}
	return holders
}

// Decode reads what Encode made. It does not validate it.
func Decode(data []byte) (*Config, error) {
	const anything = math.MaxInt64
	r := &reader{rest: data}
	c := &Config{ID: r.key()}
	c.Protocol, c.Votes, c.Primaries = Protocol(r.text()), Votes(r.text()), Primaries(r.text())
	c.Number, c.Faults, c.Chains, c.Window = r.number(anything), r.count(MaxReplicas), r.count(MaxChains), r.count(MaxWindow)
	c.CheckpointBytes, c.Sessions, c.Threshold = r.number(anything), r.number(anything), r.count(MaxAdmins)
	c.Genesis = Genesis{Height: r.number(MaxHeight), Bytes: r.number(anything), Root: r.key()}
	c.Basis, c.Lead = r.key(), r.count(MaxReplicas)
	for range r.count(MaxReplicas) {
		c.Replicas = append(c.Replicas, Replica{ID: r.count(MaxID), Admitted: r.number(anything), Identity: r.key(), USIG: r.key(), Address: r.text()})
	}
	c.SetEntries(r.holders(MaxClients))
	c.Admins = r.holders(MaxAdmins)
	if !r.rest.Empty() {
		c.Attestation = &Attestation{Policy: sgx.Policy{Root: r.key()}, Interval: r.number(anything)}
		for range r.count(maxPolicyEntries) {
			c.Attestation.Measurements = append(c.Attestation.Measurements, r.key())
		}
		for range r.count(maxPolicyEntries) {
			c.Attestation.Statuses = append(c.Attestation.Statuses, r.text())
		}
	}
	if r.failed || !r.rest.Empty() {
		return nil, errors.New("the configuration is cut short, malformed or beyond the limits")
	}
	return c, nil
}
