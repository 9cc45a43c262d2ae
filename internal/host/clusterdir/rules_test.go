package clusterdir

import (
	"fmt"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

var bank3 = cluster.Rules{Engine: 2, App: "bank", Version: 3}

func withRules(t *testing.T, rules cluster.Rules) (string, *cluster.Config) {
	dir, p := t.TempDir(), plan(1)
	p.Rules, p.Clients = rules, []string{"zoe", "alice"}
	return dir, must(Init(dir, p))
}

func TestInitRecordsTheRules(t *testing.T) {
	for _, c := range []struct {
		plan, want cluster.Rules
		format     int
	}{
		{cluster.Rules{}, cluster.Rules{Engine: cluster.NewestEngine, Version: 1}, 2},
		{bank3, bank3, 2},
		{cluster.FirstRules, cluster.FirstRules, 1},
	} {
		dir, config := withRules(t, c.plan)
		loaded := must(LoadReplica(ReplicaDir(dir, 0))).Config
		if loaded.InForce() != c.want || len(loaded.Clients) != 2 || !reflect.DeepEqual(loaded, config) {
			t.Errorf("%v: loaded %+v", c.plan, loaded)
		}
		if text := read(filepath.Join(ReplicaDir(dir, 0), ReplicaFile)); !strings.Contains(text, fmt.Sprintf("\nformat = %d\n", c.format)) {
			t.Errorf("%v: want format %d in:\n%s", c.plan, c.format, text)
		}
		text := read(filepath.Join(ClientDir(dir), ClusterFile))
		if !strings.Contains(text, "\nformat = 1\n") || strings.Contains(text, c.want.String()) != (c.want != cluster.FirstRules) {
			t.Errorf("%v: the client has:\n%s", c.plan, text)
		}
	}
}

func TestTheRulesEntryMayMoveButNotChange(t *testing.T) {
	dir, config := withRules(t, bank3)
	path := filepath.Join(ClientDir(dir), ClusterFile)
	clean := read(path)
	entry := regexp.MustCompile(`\[\[client\]\]\nname = "duobft-rules.*\n.*\n`).FindString(clean)
	write(t, path, regexp.MustCompile(`#.*`).ReplaceAllString(strings.Replace(clean, entry, "", 1), "")+entry)
	if moved := must(ReadClusterFile(path)); !reflect.DeepEqual(moved, config) {
		t.Errorf("moved, it reads as %+v", moved)
	}

	const name = "duobft-rules.2.bank.3"
	key := cluster.RulesKey.String()
	for _, c := range []struct{ old, replacement, phrase string }{
		{name, "duobft-rules.2.bank", "damaged name"},
		{name, "duobft-rules.02.bank.3", "damaged name"},
		{name, "duobft-rules.2.bank.0", "damaged name"},
		{name, "duobft-rules.1", "damaged name"},
		{name, "my rules", "damaged name"},
		{key, public(crypt.Seed{1}).String(), "damaged key"},
		{key, key[1:], "hexadecimal"},
		{`name = "zoe"`, fmt.Sprintf("name = %q\nkey = %q\n[[client]]\nname = \"zoe\"", name, key), "repeated"},
	} {
		before, after, _ := strings.Cut(clean, c.old)
		write(t, path, before+c.replacement+after)
		_, err := ReadClusterFile(path)
		wantInvalid(t, err, c.phrase)
		wantInvalid(t, err, fmt.Sprintf("line %d:", strings.Count(before, "\n")+1))
	}
}

func TestAnEntryThatTheReleaseRestoredIsAClient(t *testing.T) {
	_, config := withRules(t, cluster.FirstRules)
	config.Genesis.Height, config.Clients[1].Name = 1, "duobft-rules.2.kv.1"
	path := filepath.Join(t.TempDir(), ClusterFile)
	write(t, path, string(encodeConfig(config)))
	if loaded := must(ReadClusterFile(path)); !reflect.DeepEqual(loaded, config) {
		t.Errorf("it reads as %+v", loaded)
	}
	config.Clients[1].Key = cluster.RulesKey
	config.Clients[1].Key[31] ^= 0x80 // the sign of a point, so the key stays sound
	write(t, path, string(encodeConfig(config)))
	_, err := ReadClusterFile(path)
	wantInvalid(t, err, "damaged key")
}

func TestNoClientPassesForTheRules(t *testing.T) {
	path := filepath.Join(t.TempDir(), "description.toml")
	for phrase, holder := range map[string]cluster.Client{
		"line 5: the key of \"eve\" is the one that marks": {Name: "eve", Key: cluster.RulesKey},
		"line 4: the name \"duobft-rules.9\" is reserved":  {Name: "duobft-rules.9", Key: public(crypt.Seed{1})},
	} {
		write(t, path, string(Description{Role: RoleClient, Holder: holder}.Encode()))
		_, err := ReadDescription(path)
		wantInvalid(t, err, phrase)
	}
}

func TestTheRulesTakeAClientsPlace(t *testing.T) {
	parties := []Description{
		{Role: RoleReplica, Replica: cluster.Replica{Address: "localhost:1", Identity: crypt.PublicKey{1}, USIG: crypt.PublicKey{2}}},
		{Role: RoleAdmin, Holder: cluster.Client{Name: "admin", Key: crypt.PublicKey{3}}},
	}
	for i := range cluster.MaxClients {
		parties = append(parties, Description{Role: RoleClient, Holder: cluster.Client{Name: fmt.Sprint(i), Key: crypt.PublicKey{4, byte(i), byte(i >> 8)}}})
	}
	assemble := func(rules cluster.Rules, parties []Description) (*cluster.Config, error) {
		return Assemble(filepath.Join(t.TempDir(), ClusterFile), Plan{Rules: rules}, 1, parties)
	}
	_, err := assemble(bank3, parties)
	wantInvalid(t, err, "list at most 4095")
	if must(assemble(cluster.FirstRules, parties)).InForce() != cluster.FirstRules || must(assemble(bank3, parties[:len(parties)-1])).InForce() != bank3 {
		t.Error("the rules are not the plan's")
	}
}

func TestInitRecordsTheObservers(t *testing.T) {
	many := []string{"zoe", "alice", "b", "c", "d", "e", "f", "g"} // so that some mark's first hash is no valid key
	for _, c := range []struct {
		rules      cluster.Rules
		plan, want []string
	}{
		{bank3, nil, []string{"zoe"}},
		{bank3, []string{}, nil},
		{bank3, many[1:], many[1:]},
		{cluster.FirstRules, nil, nil},
	} {
		dir, p := t.TempDir(), plan(1)
		p.Rules, p.Clients, p.Observers = c.rules, many[:max(2, 1+len(c.plan))], c.plan
		config := must(Init(dir, p))
		if loaded := must(LoadConfig(ClientDir(dir))); !reflect.DeepEqual(loaded, config) || !reflect.DeepEqual(loaded.Observers(), c.want) {
			t.Errorf("%+v: loaded %+v", c, loaded)
		}
		if text := read(filepath.Join(ClientDir(dir), ClusterFile)); strings.Count(text, "run an observer") != len(c.want) {
			t.Errorf("%+v: the client has:\n%s", c, text)
		}
	}
	p := plan(1)
	p.Clients, p.Observers = []string{"zoe"}, []string{"alice"}
	_, err := Init(t.TempDir(), p)
	wantInvalid(t, err, "not among the clients")
	p.Rules, p.Observers = cluster.FirstRules, p.Clients
	_, err = Init(t.TempDir(), p)
	wantInvalid(t, err, "duobft upgrade")
}
