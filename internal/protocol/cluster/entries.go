package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

// Builds that know only the first rules refuse a configuration with a new field. Yet their clients
// must follow every handover, and their replicas must agree on the one that ends the first rules.
// So what those builds do not know is encoded as marks: entries among the clients, with keys that
// nobody can sign for, which they pass on unread. One mark gives the rules, and each observer has one.

// RulesKey is the key of the rules' mark.
var RulesKey = crypt.UnownedKey([]byte("duobft/1/rules"))

var (
	rulesName    = regexp.MustCompile(`^duobft-rules\.(\d+)(?:\.(` + appPattern + `)\.(\d+))?$`)
	observerName = regexp.MustCompile(`^duobft-observer\..+\.[0-9a-f]{16}$`)
)

func (r Rules) mark() Client {
	mark := Client{Name: fmt.Sprintf("duobft-rules.%d", r.Engine), Key: RulesKey}
	if r.App != "" {
		mark.Name += fmt.Sprintf(".%s.%d", r.App, r.Version)
	}
	return mark
}

// ObserverMark is the entry that lets the client observe. It depends on that client alone, so it keeps
// its meaning when an older build adds or revokes others, and allows nothing once the client is gone.
func (c Client) ObserverMark() Client {
	return Client{Name: c.observerMarkName(), Key: crypt.UnownedKey(append([]byte("duobft/1/observer\x00"), c.Key[:]...))}
}

// observerMarkName cuts the client's name so that the whole is within the length of one.
func (c Client) observerMarkName() string {
	digest := crypt.Hash(c.Key[:])
	return fmt.Sprintf("duobft-observer.%.31s.%x", c.Name, digest[:8])
}

// Entries returns the clients and the marks, as they are encoded. Each mark stands where sorting by
// name would put it.
func (c *Config) Entries() []Client {
	if !c.HasQueries() {
		return c.Clients
	}
	marks := []Client{c.Rules.mark()}
	for _, client := range c.Clients {
		if client.Observer {
			marks = append(marks, client.ObserverMark())
		}
	}
	slices.SortStableFunc(marks, func(a, b Client) int { return cmp.Compare(a.Name, b.Name) })
	entries := make([]Client, 0, len(c.Clients)+len(marks))
	for _, client := range c.Clients {
		for len(marks) > 0 && marks[0].Name < client.Name {
			entries, marks = append(entries, marks[0]), marks[1:]
		}
		entries = append(entries, Client{Name: client.Name, Key: client.Key})
	}
	return append(entries, marks...)
}

// SetEntries sets Clients and Rules so that Entries returns entries. A mark that is not exactly as
// Entries would write it stays among the clients, where Validate refuses it if it is the rules'.
func (c *Config) SetEntries(entries []Client) {
	if i := slices.IndexFunc(entries, isRulesMark); i >= 0 {
		if c.Rules = parseRules(entries[i].Name); c.Rules.Validate() == nil {
			rest := slices.Delete(slices.Clone(entries), i, i+1)
			for _, clients := range [][]Client{readObserverMarks(rest), rest} {
				if c.Clients = clients; slices.Equal(c.Entries(), entries) {
					return
				}
			}
		}
	}
	c.Clients, c.Rules = entries, Rules{}
}

func isRulesMark(entry Client) bool { return entry.Key == RulesKey }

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

// readObserverMarks turns each observer's mark into its client's Observer. A mark's key is costly to
// derive, so it goes by names first, and gives up beyond MaxObservers.
func readObserverMarks(entries []Client) []Client {
	keys := map[string]crypt.PublicKey{}
	for _, entry := range entries {
		if observerName.MatchString(entry.Name) {
			keys[entry.Name] = entry.Key
		}
	}
	if len(keys) == 0 {
		return entries
	}
	clients, read, tried := slices.Clone(entries), map[Client]bool{}, 0
	for i, client := range clients {
		key, named := keys[client.observerMarkName()]
		if !named {
			continue
		}
		if tried++; tried > MaxObservers {
			return entries
		}
		if mark := client.ObserverMark(); mark.Key == key {
			clients[i].Observer, read[mark] = true, true
		}
	}
	return slices.DeleteFunc(clients, func(entry Client) bool { return read[entry] })
}

// validateClients has the checks that tell marks from clients.
func (c *Config) validateClients() error {
	if i := slices.IndexFunc(c.Clients, isRulesMark); i >= 0 {
		return Blame("client.name", c.Clients[i].Name,
			"the client %.80q has the key that marks the cluster's rules: restore that entry as it was written, or give the client a key of its own", c.Clients[i].Name)
	}
	// An older build that revokes an observer leaves its mark behind, as a client that can do nothing.
	leftovers := slices.DeleteFunc(slices.Clone(c.Clients), func(client Client) bool { return !c.HasQueries() || !observerName.MatchString(client.Name) })
	if len(leftovers) == len(c.Clients) {
		return errors.New("there are 0 clients: list at least one (many processes can share it)")
	}
	if err := c.InForce().Validate(); err != nil || len(leftovers) == 0 {
		return err
	}
	var decoded Config
	if decoded.SetEntries(c.Entries()); !slices.Equal(decoded.Clients, c.Clients) {
		return fmt.Errorf("a client such as %.80q would be read as another's permission to observe: revoke it", leftovers[0].Name)
	}
	return nil
}

// validateObservers refuses what Entries cannot encode. Whatever was decoded passes, so the
// verdicts of the first engine do not depend on it.
func (c *Config) validateObservers() error {
	switch names := c.Observers(); {
	case len(names) > 0 && !c.HasQueries():
		return fmt.Errorf("the client %.80q cannot be an observer, as version %d of the engine has none: run `duobft upgrade` first", names[0], FirstEngine)
	case len(names) > MaxObservers:
		return fmt.Errorf("%d clients may observe: allow at most %d (many observers can share one)", len(names), MaxObservers)
	}
	return nil
}
