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
		"4 of 4 replicas have newer rules. `duobft upgrade` puts": func(s *client.Status) { s.Rules = client.Rules{Engine: 2, Version: 1} },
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
		for _, note := range []string{"timeouts differ", "are migrating", "has stopped:"} {
			if strings.Contains(text, note) && !strings.Contains(want, note) {
				t.Errorf("did not want %q in\n%s", note, statusText(s))
			}
		}
		if strings.Contains(text, "newer rules") != (strings.Contains(want, "newer rules") || strings.Contains(want, "once 3")) {
			t.Errorf("the hint to upgrade is wrong in\n%s", statusText(s))
		}
	}
}
