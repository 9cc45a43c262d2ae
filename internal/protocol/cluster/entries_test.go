package cluster

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

var kv1 = Rules{2, "kv", 1}

// withObservers allows the clients whose names end in "o".
func withObservers(clients ...string) *Config {
	c := withRules(kv1, clients...)
	for i, name := range clients {
		c.Clients[i].Observer = strings.HasSuffix(name, "o")
	}
	return c
}

func sortByName(clients []Client) {
	slices.SortFunc(clients, func(a, b Client) int { return strings.Compare(a.Name, b.Name) })
}

func TestMarksKeepTheirEncoding(t *testing.T) {
	if RulesKey != crypt.PublicKey(crypt.Hash([]byte("duobft/1/rules"))) {
		t.Errorf("the rules' key is %v", RulesKey)
	}
	mark := Client{Name: "alice", Key: crypt.PublicKey{1}}.ObserverMark()
	if got := fmt.Sprint(mark.Name, " ", mark.Key); got != "duobft-observer.alice.01d0fabd251fcbbe 6cf73d302c359e2d046ecef85f47a7c07d6269c9a159c8a89509d00c1d77e474" {
		t.Errorf("the mark is %s", got)
	}
}

func TestObserversAreEncodedAsClientsThatAnyBuildAccepts(t *testing.T) {
	long := strings.Repeat("x", 62)
	for _, clients := range [][]string{{"o"}, {"a", "ao", "e", "zo"}, {"zo", "a", "ao"}, {long + "1o", long + "2o", long + "33"}, {"duobft-observer.a", "duobft-p", "o"}} {
		c := withObservers(clients...)
		old := asReleased(c)
		if err := errors.Join(c.Validate(), old.validateParties()); err != nil {
			t.Errorf("%v: %v", clients, err)
		}
		if back := decoded(t, old); !reflect.DeepEqual(back, c) || !slices.Equal(c.Draft(0).Clients, c.Clients) {
			t.Errorf("%v came back as %+v", clients, back)
		}
		if old.Fingerprint() != c.Fingerprint() || withRules(kv1, clients...).Fingerprint() == c.Fingerprint() {
			t.Errorf("%v: the fingerprint does not cover the observers", clients)
		}
		if sortByName(old.Clients); slices.IsSorted(clients) && old.Fingerprint() != c.Fingerprint() {
			t.Errorf("a tool that sorts the clients would move a mark in %v", c.Entries())
		}
	}
}

func TestOnlyAnExactMarkAllowsAnObserver(t *testing.T) {
	// The entries are a, the mark of zo, that of the rules, and zo.
	for name, alter := range map[string]func(e []Client) []Client{
		"another key":           func(e []Client) []Client { e[1].Key[0]++; return e },
		"another name":          func(e []Client) []Client { e[1].Name = strings.Replace(e[1].Name, "zo", "a", 1); return e },
		"another client's key":  func(e []Client) []Client { e[3].Key[0]++; return e },
		"another client's name": func(e []Client) []Client { e[3].Name = "zoo"; return e },
		"another place":         func(e []Client) []Client { e[0], e[1] = e[1], e[0]; return e },
		"twice":                 func(e []Client) []Client { return slices.Insert(e, 1, e[1]) },
		"no rules":              func(e []Client) []Client { return slices.Delete(e, 2, 3) },
	} {
		old := asReleased(withObservers("a", "zo"))
		old.Clients = alter(old.Clients)
		if back := decoded(t, old); back.Observers() != nil || back.HasQueries() != (name != "no rules") {
			t.Errorf("%s: the observers are %v, under %v", name, back.Observers(), back.InForce())
		}
	}
}

func TestAnOlderBuildCanRevokeAnObserver(t *testing.T) {
	current := withObservers("ao", "zo")
	revoke := func(names ...string) *Config {
		old := asReleased(current.Draft(0))
		old.Clients = slices.DeleteFunc(old.Clients, func(c Client) bool { return slices.Contains(names, c.Name) })
		return decoded(t, old)
	}
	next := revoke("ao")
	if err := current.ValidateNext(next); err != nil || !slices.Equal(next.Observers(), []string{"zo"}) {
		t.Errorf("the observers are %v: %v", next.Observers(), err)
	}
	next.Clients = slices.Insert(next.Clients, 0, Client{Name: "ao", Key: current.Clients[0].Key})
	if err := next.Validate(); err == nil || !strings.Contains(err.Error(), "revoke it") {
		t.Errorf("a client that the leftover mark would allow: %v", err)
	}
	if err := current.ValidateNext(revoke("ao", "zo")); err == nil || !strings.Contains(err.Error(), "0 clients") {
		t.Errorf("only marks are left: %v", err)
	}
}

func TestLimitsOnObservers(t *testing.T) {
	numbered := func(observers, others int) *Config {
		var names []string
		for i := range observers + others {
			names = append(names, fmt.Sprint(i))
			if i < observers {
				names[i] += "o"
			}
		}
		next := withObservers(names...)
		next.Number = 1
		return next
	}
	first := withRules(Rules{}, "a")
	for _, c := range []struct {
		next   *Config
		phrase string
	}{
		{numbered(MaxObservers, 0), "<nil>"},
		{numbered(MaxObservers+1, 0), "allow at most 256"},
		{numbered(2, MaxClients-5), "<nil>"},
		{numbered(2, MaxClients-4), "there are 4097 clients"},
	} {
		if err := c.next.Validate(); !strings.Contains(fmt.Sprint(err), c.phrase) {
			t.Errorf("got %v, want %q", err, c.phrase)
		}
		// Under the first engine, the verdict on an encoding is that of the release.
		old := asReleased(c.next)
		next := *old
		next.SetEntries(old.Clients)
		if now, then := fmt.Sprint(first.ValidateNext(&next)), fmt.Sprint(first.ValidateNext(old)); now != then {
			t.Errorf("this build says %q, and the release %q", now, then)
		}
	}
	first.Clients[0].Observer = true
	if err := first.Validate(); err == nil || !strings.Contains(err.Error(), "duobft upgrade") {
		t.Errorf("an observer under the first engine: %v", err)
	}
}
