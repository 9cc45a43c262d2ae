package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

// Draft returns a copy to make the next configuration from, with the USIG keys of a view.
func (c *Config) Draft(view uint64) *Config {
	next := &Config{
		ID: c.ID, Number: c.Number + 1, Settings: c.Settings, Rules: c.Rules, Threshold: c.Threshold, Attestation: c.Attestation,
		Replicas: slices.Clone(c.Replicas), Clients: slices.Clone(c.Clients), Admins: slices.Clone(c.Admins),
	}
	for i := range next.Replicas {
		next.Replicas[i].USIG = c.USIGAt(i, view)
	}
	return next
}

// ValidateNext checks a configuration that is to follow c. A replica that stays may
// have no address in it, and c's own addresses do not affect the verdict.
func (c *Config) ValidateNext(next *Config) error {
	fixed := next.Settings
	fixed.Faults = c.Faults
	switch {
	case next.ID != c.ID || next.Number != c.Number+1:
		return fmt.Errorf("it is not configuration %d of this cluster", c.Number+1)
	case fixed != c.Settings:
		return errors.New("it alters a setting that is fixed for the life of the cluster: only faults may change")
	case next.Threshold == 0:
		return errors.New("it leaves no administrator, so nothing could ever change again: keep at least one")
	}
	if err := cmp.Or(next.validateParties(), c.validateNextRules(next)); err != nil {
		return err
	}
	for _, replica := range next.Replicas {
		if replica.Address == "" && c.Index(replica.ID) >= 0 {
			continue
		}
		if _, err := canonicalAddress(replica.Address); err != nil {
			return fmt.Errorf("the address of replica %d, %q, %w", replica.ID, replica.Address, err)
		}
	}
	return nil
}

// Succeed returns next, completed from c: it fills in the addresses that next leaves out, and lists as
// leavers those of c's replicas that may still have to serve state.
func (c *Config) Succeed(next *Config) *Config {
	full := *next
	full.Replicas, full.lineage = slices.Clone(next.Replicas), c.lineage
	if roll := next.Roll(); !roll.SameSigners(c.Roll()) {
		full.lineage = roll.Descend(c.ID, c.Lineage())
	}
	for _, old := range c.Replicas {
		i := full.Index(old.ID)
		moved := i < 0 || full.Replicas[i].Address != ""
		if !moved {
			full.Replicas[i].Address = old.Address
		}
		if moved && !slices.ContainsFunc(full.Replicas, func(r Replica) bool { return r.Identity == old.Identity }) {
			full.Leavers = append(full.Leavers, old)
		}
	}
	return &full
}

// Peers lists the replicas and then the leavers. Messages are addressed by place in it.
func (c *Config) Peers() []Replica { return slices.Concat(c.Replicas, c.Leavers) }

// Index is the place in Replicas of the replica with an id, or -1.
func (c *Config) Index(id int) int {
	return slices.IndexFunc(c.Replicas, func(r Replica) bool { return r.ID == id })
}

// Lineage is a digest of the cluster id and of each configuration whose signers differed from those of the
// one before. A receipt must show only those configurations.
func (c *Config) Lineage() crypt.Digest {
	if c.lineage == (crypt.Digest{}) {
		return c.ID
	}
	return c.lineage
}

// SameSigners reports whether two rolls accept the same signatures.
func (r Roll) SameSigners(other Roll) bool {
	return r.Faults == other.Faults && slices.Equal(r.Identities, other.Identities)
}

// Descend adds the roll's configuration to a lineage.
func (r Roll) Descend(cluster, lineage crypt.Digest) crypt.Digest {
	return crypt.Hash(crypt.NewText("lineage", cluster).Digest(lineage).Digest(r.Fingerprint(cluster)))
}
