package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

func withRules(rules Rules, clients ...string) *Config {
	c := &Config{
		ID: crypt.Digest{1}, Rules: rules, Threshold: 1,
		Settings: Settings{Protocol: DuoBFT, Votes: VotesAll, Chains: 1, Primaries: PrimariesOne, Window: 1, CheckpointBytes: 1, Sessions: 4},
		Replicas: []Replica{{Address: "a:1", Identity: crypt.PublicKey{2}, USIG: crypt.PublicKey{3}}},
		Admins:   []Client{{Name: "admin", Key: crypt.PublicKey{4}}},
	}
	for _, name := range clients {
		c.Clients = append(c.Clients, Client{Name: name, Key: crypt.PublicKey(crypt.Hash([]byte(name)))})
	}
	return c
}

// asReleased is what a build that knows nothing of rules makes of a configuration.
func asReleased(c *Config) *Config {
	old := *c
	old.Clients, old.Rules = c.Entries(), Rules{}
	return &old
}

func decoded(t *testing.T, c *Config) *Config {
	t.Helper()
	back, err := Decode(c.Encode())
	if err != nil || !bytes.Equal(back.Encode(), c.Encode()) {
		t.Fatalf("the encoding of %+v does not survive decoding: %v", c, err)
	}
	return back
}

func TestRulesAreEncodedAsAClientThatAnyBuildAccepts(t *testing.T) {
	longest := Rules{MaxEngine, strings.Repeat("x", 32), MaxAppVersion}
	for _, rules := range []Rules{{}, {2, "", 1}, {2, "kv", 1}, {3, "7-a_B", 12}, longest} {
		for _, clients := range [][]string{{"a"}, {"z"}, {"a", "z"}, {"z", "a"}} {
			c := withRules(rules, clients...)
			if err := errors.Join(c.Validate(), asReleased(c).validateParties()); err != nil {
				t.Errorf("%v: %v", rules, err)
			}
			if back := decoded(t, asReleased(c)); !reflect.DeepEqual(back, c) || asReleased(c).Fingerprint() != c.Fingerprint() {
				t.Errorf("%v with the clients %v came back as %+v", rules, clients, back)
			}
			byName := func(a, b Client) int { return strings.Compare(a.Name, b.Name) }
			if slices.IsSorted(clients) && !slices.IsSortedFunc(c.Entries(), byName) {
				t.Errorf("a tool that sorts the clients would move the entry in %v", c.Entries())
			}
		}
	}
}

func TestAnEntryThatIsNotCanonicalGivesNoRules(t *testing.T) {
	a, z := withRules(Rules{}, "a").Clients[0], withRules(Rules{}, "z").Clients[0]
	lists := [][]Client{{{Name: "duobft-rules.2", Key: RulesKey}, a}, {z, {Name: "duobft-rules.2", Key: RulesKey}}}
	for _, suffix := range []string{"", ".1", ".0", ".02", ".2.kv", ".2.kv.0", ".2.kv.01", ".2..1", ".10000", ".2.kv.1000000000", ".1.kv.1", ".2.kv.99999999999999999999"} {
		lists = append(lists, []Client{a, {Name: "duobft-rules" + suffix, Key: RulesKey}})
	}
	for _, list := range lists {
		c := withRules(Rules{})
		c.Clients = list
		if back := decoded(t, c); back.InForce() != FirstRules || back.Validate() == nil {
			t.Errorf("%v gave the rules %v, and the verdict %v", list, back.InForce(), back.Validate())
		}
	}
}

func TestVersionsNeverFall(t *testing.T) {
	current := withRules(Rules{3, "bank", 5}, "a")
	for rules, allowed := range map[Rules]bool{
		{3, "bank", 5}: true, {4, "bank", 5}: true, {3, "bank", 6}: true, {3, "ledger", 5}: true,
		{2, "bank", 5}: false, {3, "bank", 4}: false, {4, "bank", 4}: false, {3, "ledger", 1}: false, {3, "", 1}: false, {}: false,
	} {
		next := current.Draft(0)
		if next.Rules != current.Rules {
			t.Fatalf("a draft has the rules %v", next.Rules)
		}
		next.Rules = rules
		if err := current.ValidateNext(next); (err == nil) != allowed {
			t.Errorf("from %v to %v: %v", current.Rules, rules, err)
		}
	}
}

// The verdict on a change is a replicated result, so under the first rules it is that of the release.
func TestOnlyLaterRulesTellTheEntryFromAClient(t *testing.T) {
	for _, rules := range []Rules{{}, {2, "kv", 1}} {
		current := withRules(rules, "a")
		next := current.Draft(0)
		next.Rules, next.Clients = Rules{2, "kv", 1}, nil
		if err := current.ValidateNext(next); (err == nil) != (rules == Rules{}) {
			t.Errorf("under %v, a change that leaves only the entry: %v", current.InForce(), err)
		}
	}

	current := withRules(Rules{}, "a")
	crowded := withRules(Rules{2, "kv", 1})
	for i := range MaxClients {
		crowded.Clients = append(crowded.Clients, Client{Name: fmt.Sprint("c", i), Key: crypt.PublicKey{9, byte(i), byte(i >> 8)}})
	}
	sameKey := withRules(Rules{2, "kv", 1}, "a")
	sameKey.Admins[0].Key = RulesKey
	for _, next := range []*Config{crowded, sameKey, withRules(Rules{2, "kv", 1}, "DuoBFT-rules.2.kv.1")} {
		next.Number = 1
		now, then := current.ValidateNext(next), current.ValidateNext(asReleased(next))
		if now == nil || then == nil || now.Error() != then.Error() {
			t.Errorf("this build says %q, and the release %q", now, then)
		}
	}
}

func TestCanRun(t *testing.T) {
	for _, test := range []struct {
		program, inForce Rules
		want             error
	}{
		{Rules{2, "bank", 3}, Rules{2, "bank", 3}, nil},
		{Rules{3, "bank", 3}, Rules{2, "bank", 2}, nil},
		{Rules{2, "bank", 3}, FirstRules, nil},
		{Rules{2, "", 1}, Rules{2, "bank", 1}, nil},
		{Rules{2, "", 1}, Rules{2, "bank", 2}, ErrTooOld},
		{Rules{2, "bank", 3}, Rules{2, "bank", 4}, ErrTooOld},
		{Rules{2, "bank", 3}, Rules{3, "bank", 1}, ErrTooOld},
		{FirstRules, Rules{2, "", 1}, ErrTooOld},
		{Rules{2, "kv", 1}, Rules{3, "bank", 2}, ErrWrongProgram},
	} {
		if err := test.program.CanRun(test.inForce); !errors.Is(err, test.want) {
			t.Errorf("%v under %v: got %v, want %v", test.program, test.inForce, err, test.want)
		}
	}
}

func TestInvalidRules(t *testing.T) {
	for _, rules := range []Rules{
		{0, "", 1}, {MaxEngine + 1, "", 1}, {2, "kv", 0}, {2, "kv", MaxAppVersion + 1}, {2, "", 2}, {1, "kv", 1},
		{2, "a.b", 1}, {2, "-a", 1}, {2, "a\n", 1}, {2, strings.Repeat("x", 33), 1},
	} {
		if rules.Validate() == nil {
			t.Errorf("%#v passes", rules)
		}
	}
}
