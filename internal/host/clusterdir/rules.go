package clusterdir

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"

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

const observerComment = `
# This entry is not a client, and nobody has its key. It lets the client %q
# run an observer. Do not edit or remove it. "duobft client forbid-observer" ends that.`

// markComments has the comment that explains each of a configuration's marks, by its key.
func markComments(config *cluster.Config) map[crypt.PublicKey]string {
	comments := map[crypt.PublicKey]string{cluster.RulesKey: fmt.Sprintf(rulesComment, config.InForce())}
	for _, client := range config.Clients {
		if client.Observer {
			comments[client.ObserverMark().Key] = fmt.Sprintf(observerComment, client.Name)
		}
	}
	return comments
}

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

// CheckRoom refuses a configuration whose clients leave no room for the entries of its rules and observers.
func CheckRoom(config *cluster.Config) error {
	clients, marks := len(config.Clients), 1+len(config.Observers())
	if config.HasQueries() && clients+marks > cluster.MaxClients {
		return fmt.Errorf("there are %d clients, and of the %d places the cluster's rules take one, and each permission to observe another: list at most %d (many processes can share one)",
			clients, cluster.MaxClients, max(0, cluster.MaxClients-marks))
	}
	return nil
}

// complete gives a new configuration its order, and the rules and observers of a plan, and validates it.
func complete(config *cluster.Config, plan Plan) error {
	Sort(config)
	err := cmp.Or(setRules(config, plan.Rules), setObservers(config, plan.Observers))
	for _, client := range config.Clients {
		err = cmp.Or(err, checkClient(client))
	}
	return cmp.Or(err, CheckRoom(config), config.Validate())
}

func setObservers(config *cluster.Config, names []string) error {
	for _, name := range names {
		i := slices.IndexFunc(config.Clients, func(client cluster.Client) bool { return client.Name == name })
		if i < 0 {
			return fmt.Errorf("the observer %.80q is not among the clients: give the name of one", name)
		}
		config.Clients[i].Observer = true
	}
	return nil
}
