package clusterdir

import (
	"cmp"
	"fmt"
	"regexp"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

// rulesFormat is the format of replica.toml in a cluster that starts on other rules than the first. It
// adds no setting. It makes builds that know nothing of rules refuse to run the replica.
const rulesFormat = 2

// reservedName matches the names that only the rules' entry may have. Otherwise an entry with a damaged
// key would pass for a client, and the file would describe a cluster on the first rules.
var reservedName = regexp.MustCompile(`^duobft-rules\.\d`)

const rulesComment = `
# This entry is not a client, and nobody has its key. It records the rules that the
# cluster started on: %v.
# Do not edit or remove it. "duobft upgrade" turns on newer rules.`

// setRules gives a new configuration the rules of a Plan.
func setRules(config *cluster.Config, rules cluster.Rules) error {
	if rules != cluster.FirstRules {
		config.Rules = cmp.Or(rules, cluster.Rules{Engine: cluster.NewestEngine, Version: 1})
		return config.Rules.Validate()
	}
	return nil
}

// checkClient refuses a client that could be mistaken for the rules' entry.
func checkClient(client cluster.Client) error {
	switch {
	case client.Key == cluster.RulesKey:
		return cluster.Blame("client.key", client.Key.String(), "the key of %.80q is the one that marks a cluster's rules, and nobody can sign with it: use a key from `duobft keygen`", client.Name)
	case reservedName.MatchString(client.Name):
		return cluster.Blame("client.name", client.Name, "the name %.80q is reserved for the entry that records a cluster's rules: choose another", client.Name)
	}
	return nil
}

// checkRulesEntry finds a damaged entry for the rules, which SetEntries has left among the clients.
func checkRulesEntry(config *cluster.Config) error {
	for _, client := range config.Clients {
		setting, value := "name", client.Name
		if client.Key != cluster.RulesKey {
			// A build that knows nothing of rules restores a backup's entry as a client, with a new key.
			if config.Genesis.Height > 0 && !resemblesRulesKey(client.Key) {
				continue
			}
			setting, value = "key", client.Key.String()
		}
		if checkClient(client) != nil {
			return cluster.Blame("client."+setting, value, "the entry %.80q records the cluster's rules, and is repeated or has a damaged %s: %s", client.Name, setting, copyCure)
		}
	}
	return nil
}

// resemblesRulesKey reports whether more of a key's bytes are those of the rules' key than chance allows.
func resemblesRulesKey(key crypt.PublicKey) bool {
	same := 0
	for i := range key {
		if key[i] == cluster.RulesKey[i] {
			same++
		}
	}
	return same >= len(key)/4
}

// CheckRoom refuses a configuration whose clients leave no room for the rules' entry.
func CheckRoom(config *cluster.Config) error {
	if clients := len(config.Clients); clients >= cluster.MaxClients && config.InForce() != cluster.FirstRules {
		return fmt.Errorf("there are %d clients, and the cluster's rules take one of the %d places: list at most %d (many processes can share one)",
			clients, cluster.MaxClients, cluster.MaxClients-1)
	}
	return nil
}

// complete gives a new configuration its order and its rules, and validates it.
func complete(config *cluster.Config, rules cluster.Rules) error {
	Sort(config)
	err := setRules(config, rules)
	for _, client := range config.Clients {
		err = cmp.Or(err, checkClient(client))
	}
	return cmp.Or(err, CheckRoom(config), config.Validate())
}
