package clustercmd

import (
	"strings"
	"testing"

	"github.com/duobft/duobft/client"
)

func TestStatusTextTellsOfPrograms(t *testing.T) {
	bank := client.Rules{Engine: 2, Application: "bank", Version: 2}
	first := func(n int, edit func(*client.ReplicaStatus)) func(*client.Status) {
		return func(s *client.Status) {
			for i := range n {
				edit(&s.Replicas[i])
			}
		}
	}
	for want, edit := range map[string]func(*client.Status){
		"Rules in force: engine 2, bank 2.":                       func(*client.Status) {},
		"3 v2.0.0 engine 2, bank 2 1.5s":                          func(*client.Status) {},
		"0 too old to say - -":                                    first(1, func(r *client.ReplicaStatus) { *r = client.ReplicaStatus{Reachable: true} }),
		"Replica 0's build is too old":                            first(1, func(r *client.ReplicaStatus) { *r = client.ReplicaStatus{Trouble: "too-old"} }),
		"The view timeouts differ":                                first(1, func(r *client.ReplicaStatus) { r.ViewTimeoutMS = 500 }),
		"[0 1] are migrating the records":                         first(2, func(r *client.ReplicaStatus) { r.MigratedVersion = 1 }),
		`a migration has stopped: "bad \x1b"`:                     first(4, func(r *client.ReplicaStatus) { r.MigratedVersion, r.MigrationError = 1, "bad \x1b" }),
		"in force once 3 have":                                    first(2, func(r *client.ReplicaStatus) { r.Program.Version = 3 }),
		"3 of 4 replicas have newer rules. `duobft upgrade` puts": first(3, func(r *client.ReplicaStatus) { r.Program.Engine = 3 }),
		`different names: "bank" on [1 2 3], "kv" on [0]. Start the right program on each. 3 of 4 replicas have newer rules`: func(s *client.Status) {
			s.Rules, s.Replicas[0].Program.Application = client.Rules{Engine: 2, Version: 1}, "kv"
		},
		"can put them in force once 3 have the same": func(s *client.Status) {
			s.Rules = client.Rules{Engine: 2, Version: 1}
			first(2, func(r *client.ReplicaStatus) { r.Program.Application = "kv" })(s)
		},
		"newer rules. `duobft upgrade` puts them in force: engine 2, bank 1.": func(s *client.Status) {
			s.Rules = client.Rules{Engine: 2, Version: 1}
			first(2, func(r *client.ReplicaStatus) { r.Program = s.Rules })(s)
		},
		"Replica 0 has differed from the quorum since it started (divergences: 2). Check its program": first(1, func(r *client.ReplicaStatus) { r.Divergences = 2 }),
		"4 of 4 replicas have newer rules. `duobft upgrade` puts":                                     func(s *client.Status) { s.Rules = client.Rules{Engine: 2, Version: 1} },
	} {
		s := client.Status{Faults: 1, Margin: 1, Rules: bank}
		for id := range 4 {
			s.Replicas = append(s.Replicas, client.ReplicaStatus{ID: id, Reachable: true, Build: "v2.0.0", Program: bank, ViewTimeoutMS: 1500, MigratedVersion: 2})
		}
		edit(&s)
		text := strings.Join(strings.Fields(statusText(s)), " ")
		if !strings.Contains(text, want) {
			t.Errorf("want %q in\n%s", want, statusText(s))
		}
		for _, note := range []string{"timeouts differ", "are migrating", "has stopped:", "has differed"} {
			if strings.Contains(text, note) && !strings.Contains(want, note) {
				t.Errorf("did not want %q in\n%s", note, statusText(s))
			}
		}
		if strings.Contains(text, "newer rules") != (strings.Contains(want, "newer rules") || strings.Contains(want, "once 3")) {
			t.Errorf("the hint to upgrade is wrong in\n%s", statusText(s))
		}
	}
}

func TestStatusTextTellsOfADispute(t *testing.T) {
	// A letter is the state of a replica that is repairing, and a capital one is fetching too. A dot is a sound replica.
	for states, want := range map[string]map[string]int{
		"a...": {"disagree in groups": 0, "until it has fetched": 1, "has differed": 1},
		"Aa..": {"disagree in groups": 0, "until it has fetched": 2},
		"aa..": {"disagree in groups": 1, "until it has fetched": 0, "share the state": 0},
		"abab": {"disagree in groups": 1, "until it has fetched": 0, "has differed": 0, "stop ALL": 1, "ONE at a time": 1,
			"[0 2] share the state a at height 7": 1, "[1 3] share the state b at height 7": 1},
	} {
		s := client.Status{Faults: 1}
		for id, state := range strings.Split(states, "") {
			r := client.ReplicaStatus{ID: id, Reachable: true, FinalHeight: 7, StateDigest: strings.ToLower(state)}
			if state != "." {
				r.Repairing, r.Transferring, r.Divergences = true, state != r.StateDigest, 1
			}
			s.Replicas = append(s.Replicas, r)
		}
		for phrase, count := range want {
			if text := statusText(s); strings.Count(text, phrase) != count {
				t.Errorf("%s: want %q %d times in\n%s", states, phrase, count, text)
			}
		}
	}
}
