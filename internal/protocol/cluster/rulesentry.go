package cluster

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

// Builds that know only the first rules refuse a configuration with a new field. Yet their clients
// must follow every handover, and their replicas must agree on the one that ends the first rules.
// So every encoding gives the rules as an entry among the clients, which those builds pass on unread.

// RulesKey marks the rules' entry. It is a hash that happens to be a valid public key, so nobody can sign for it.
var RulesKey = crypt.PublicKey(crypt.Hash([]byte("duobft/1/rules")))

var rulesName = regexp.MustCompile(`^duobft-rules\.(\d+)(?:\.(` + appPattern + `)\.(\d+))?$`)

// Entries returns the clients with the rules' entry, as they are encoded. The entry stands where
// sorting by name would put it.
func (c *Config) Entries() []Client {
	r := c.InForce()
	if r == FirstRules {
		return c.Clients
	}
	entry := Client{Name: fmt.Sprintf("duobft-rules.%d", r.Engine), Key: RulesKey}
	if r.App != "" {
		entry.Name += fmt.Sprintf(".%s.%d", r.App, r.Version)
	}
	at := slices.IndexFunc(c.Clients, func(client Client) bool { return client.Name > entry.Name })
	if at < 0 {
		at = len(c.Clients)
	}
	return slices.Insert(slices.Clone(c.Clients), at, entry)
}

// SetEntries sets Clients and Rules so that Entries returns entries. An entry that is not exactly as
// Entries would write it stays among the clients, and Validate refuses it.
func (c *Config) SetEntries(entries []Client) {
	if i := slices.IndexFunc(entries, isRulesEntry); i >= 0 {
		c.Clients, c.Rules = slices.Delete(slices.Clone(entries), i, i+1), parseRules(entries[i].Name)
		if c.Rules.Validate() == nil && slices.Equal(c.Entries(), entries) {
			return
		}
	}
	c.Clients, c.Rules = entries, Rules{}
}

func isRulesEntry(entry Client) bool { return entry.Key == RulesKey }

// parseRules gives invalid rules for a malformed name.
func parseRules(name string) (r Rules) {
	if parts := rulesName.FindStringSubmatch(name); parts != nil {
		r.Engine, _ = strconv.Atoi(parts[1])
		if r.App, r.Version = parts[2], 1; r.App != "" {
			r.Version, _ = strconv.Atoi(parts[3])
		}
	}
	return r
}

// validateClients has the checks that tell the rules' entry from a client.
func (c *Config) validateClients() error {
	switch i := slices.IndexFunc(c.Clients, isRulesEntry); {
	case i >= 0:
		return Blame("client.name", c.Clients[i].Name,
			"the client %.80q has the key that marks the cluster's rules: restore that entry as it was written, or give the client a key of its own", c.Clients[i].Name)
	case len(c.Clients) == 0:
		return errors.New("there are 0 clients: list at least one (many processes can share it)")
	}
	return c.InForce().Validate()
}
