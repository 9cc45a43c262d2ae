package admin

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// rulesOf reads rules such as "2/bank/3" or "2//1".
func rulesOf(text string) (r cluster.Rules) {
	parts := strings.Split(text, "/")
	must(fmt.Sscan(parts[0]+" "+parts[2], &r.Engine, &r.Version))
	r.App = parts[1]
	return r
}

func TestUpgradeChoosesWhatAQuorumRuns(t *testing.T) {
	for name, c := range map[string]struct {
		// In programs, a dash is a member that does not answer.
		inForce, programs, app string
		// want is the rules, or a part of the refusal.
		want            string
		notReady, ahead int
	}{
		"all new":             {"1//1", "2/kv/1 2/kv/1 2/kv/1 2/kv/1", "", "2/kv/1", 0, 0},
		"all released":        {"1//1", "1//1 1//1 1//1 1//1", "", "1//1", 0, 0},
		"one released":        {"1//1", "2/kv/1 1//1 2/kv/1 2/kv/1", "", "2/kv/1", 1, 0},
		"two released":        {"1//1", "2/kv/1 1//1 2/kv/1 1//1", "", "replica 3 at 127.0.0.1:4 has engine 1", 0, 0},
		"released and silent": {"1//1", "2/kv/1 1//1 2/kv/1 -", "", "fewer than the 3 needed", 0, 0},
		"on, one silent":      {"2/kv/1", "2/kv/1 - 2/kv/1 2/kv/1", "", "2/kv/1", 1, 0},
		"on, two silent":      {"2/kv/1", "2/kv/1 - - 2/kv/1", "", "only 2 of the 4", 0, 0},
		"an absurd claim":     {"2/a/1", "9999/a/999999999 2/a/2 2/a/2 2/a/2", "", "2/a/2", 0, 1},
		"a low claim":         {"2/a/2", "1//1 2/a/3 2/a/3 2/a/3", "", "2/a/3", 1, 0},
		"mixed versions":      {"2/a/1", "2/a/5 2/a/1 2/a/4 2/a/3", "", "2/a/3", 1, 2},
		"taken together":      {"2/a/1", "3/a/1 3/a/2 3/a/2 2/a/2", "", "3/a/1", 1, 3},
		"never a step back":   {"2/a/2", "3/a/1 3/a/2 3/a/2 2/a/3", "", "fewer than the 3 needed", 0, 0},
		"another application": {"2/a/1", "2/b/9 2/a/1 2/a/1 2/a/1", "", "2/a/1", 1, 0},
		"no names":            {"1//1", "2//1 2//1 2//1 2//1", "", "2//1", 0, 0},
		"one gives a name":    {"1//1", "2/a/1 2//1 2//1 2//1", "", "2//1", 0, 1},
		"two give a name":     {"2//1", "2/a/2 2/a/2 2//1 2//1", "", "2/a/1", 0, 2},
		"two names":           {"1//1", "2/a/1 2/a/1 2/b/1 2/b/1", "", "2//1", 0, 4},
		"the name stays":      {"2/kv/1", "2//1 2//1 2//1 2//1", "", "2/kv/1", 0, 0},
		"a rename":            {"2/kv/1", "2//1 2//1 2//1 2/kv/1", "a", "2/a/1", 1, 0},
		"a wrong rename":      {"2/kv/1", "2//1 2//1 2/kv/1 2/kv/1", "a", "can run engine 2, a 1", 0, 0},
		"a name too early":    {"1//1", "1//1 1//1 1//1 1//1", "a", "can run engine 2, a 1", 0, 0},
	} {
		config := &cluster.Config{Settings: cluster.Settings{Faults: 1}, Rules: rulesOf(c.inForce)}
		answers := make([]answer, 4)
		for id, program := range strings.Fields(c.programs) {
			config.Replicas = append(config.Replicas, cluster.Replica{ID: id, Address: address(id)})
			if program == "-" {
				answers[id].err = errors.New("it is down")
			} else {
				answers[id].Program = rulesOf(program)
			}
		}
		u, err := planUpgrade(config, answers, c.app)
		if refused := !strings.Contains(c.want, "/"); refused {
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%s: got %+v, %v", name, u, err)
			}
		} else if err != nil || u.Rules != rulesOf(c.want) || len(u.NotReady) != c.notReady || len(u.Ahead) != c.ahead {
			t.Errorf("%s: got %+v, %v", name, u, err)
		}
	}
}

func TestSummaryShowsTheRules(t *testing.T) {
	dir, first := dealt(t, 4, 1)
	d := NewDraft(first)
	d.Next.Rules = rulesOf("2/a/1")
	words := must(d.Change(time.Now())).Summary(time.Now())
	for _, phrase := range []string{`RECORDS the application's name as "a"`, "another name is refused", "runs no further commands"} {
		if !strings.Contains(words, phrase) {
			t.Errorf("want %q in:\n%s", phrase, words)
		}
	}
	history := enact(t, dir, d)
	for rules, warning := range map[string]string{"2/a/2": "", "2/b/1": `RENAMES the application from "a" to "b"`, "2//1": "REMOVES"} {
		next := history.Current().Draft(membership.Now)
		next.Rules = rulesOf(rules)
		words := (&Change{membership.NewChange(history.Current(), next), history}).Summary(time.Now())
		for _, phrase := range []string{"from engine 2, a 1", "to   " + next.Rules.String(), "cannot be undone", warning} {
			if !strings.Contains(words, phrase) || strings.Contains(words, "client") || strings.Contains(words, "Warning: this") != (warning != "") {
				t.Errorf("want %q in:\n%s", phrase, words)
			}
		}
	}
}
