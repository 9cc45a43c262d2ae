package sim

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func TestMain(m *testing.M) {
	debug.SetGCPercent(400) // a run keeps little, and makes much garbage
	m.Run()
}

func TestSeeds(t *testing.T) {
	reached := map[string]int{}
	RunMany(t.Context(), 1, 300, runtime.GOMAXPROCS(0), func(result Result) {
		if result.Violation != nil {
			t.Errorf("%s\n%v\nreplay: go run ./cmd/duobft-lab sim --seed %d --trace", result.Plan, result.Violation, result.Seed)
		}
		for path, count := range result.Counts {
			reached[path] += count
		}
	})
	// A few hundred seeds are not sure to reach these.
	tooRare := []string{"reported-dead-fork", "client: early answer undone"}
	for _, path := range Paths() {
		if reached[path] == 0 && !slices.Contains(tooRare, path) {
			t.Errorf("no seed reached %q", path)
		}
		delete(reached, path)
	}
	if len(reached) > 0 {
		t.Errorf("Paths leaves out %v", reached)
	}
}

func TestPathsListsEveryEvent(t *testing.T) {
	for _, file := range []string{"../../protocol/consensus/event.go", "../../protocol/replica/env/event.go"} {
		source, err := os.ReadFile(file)
		must(t, err)
		declared := regexp.MustCompile(`Event(?:Kind)? = "(.+)"`).FindAllSubmatch(source, -1)
		if len(declared) == 0 {
			t.Errorf("found no events in %s", file)
		}
		for _, match := range declared {
			if !slices.Contains(Paths(), string(match[1])) {
				t.Errorf("Paths leaves out %s", match[1])
			}
		}
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	const seeds = 10
	plans := make([]plan, seeds)
	for seed := range plans {
		plans[seed] = drawPlan(uint64(seed))
	}
	if !slices.ContainsFunc(plans, func(p plan) bool { return p.enclaves }) {
		t.Error("none of these seeds has enclaves, whose quotes could differ from run to run")
	}
	for seed := range uint64(seeds) {
		var first, second bytes.Buffer
		traced := Run(seed, &first)
		Run(seed, &second)
		if first.Len() == 0 || !bytes.Equal(first.Bytes(), second.Bytes()) {
			t.Errorf("seed %d gave traces of %d and %d bytes that differ", seed, first.Len(), second.Len())
		}
		if plain := Run(seed, nil); plain.Steps != traced.Steps || !maps.Equal(plain.Counts, traced.Counts) {
			t.Errorf("tracing changed seed %d: %d steps, not %d", seed, traced.Steps, plain.Steps)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantViolation(t *testing.T, err error, check string) {
	t.Helper()
	if v, ok := errors.AsType[*Violation](err); !ok || v.Check != check {
		t.Fatalf("got %v, want a violation of %q", err, check)
	}
}

func TestScriptSurvivesThePrimaryAndThenEveryReplica(t *testing.T) {
	c := New(Options{SyncDelay: time.Millisecond, OutsideUSIG: []int{1}})
	client := c.AddClient()
	must(t, c.RunUntil(time.Second, client.Swap(0, true).Done))

	c.Crash(0)
	must(t, c.RunUntil(5*time.Second, client.Swap(0, true).Done))
	if view := c.Info(1).Chains[0].View; view != 1 {
		t.Fatalf("in view %d, want 1", view)
	}

	for id := range c.Config.N() {
		c.Crash(id)
		c.Restart(id)
	}
	must(t, c.RunUntil(5*time.Second, client.Swap(0, false).Done))
	must(t, c.Check())
}

func TestWithoutLockMessagesOnlyTheHybridAnswerComes(t *testing.T) {
	c := New(Options{})
	c.Link = func(p Packet) (time.Duration, bool) {
		vote, ok := p.Message.(*wire.Vote)
		return time.Millisecond, !ok || vote.Kind != wire.KindLock
	}
	call := c.AddClient().Swap(0, true)
	wantViolation(t, c.RunUntil(200*time.Millisecond, call.Done), "progress")
	if call.Early == nil {
		t.Fatal("no hybrid answer")
	}
}

func TestNinetySevenReplicas(t *testing.T) {
	c := New(Options{Replicas: 97, Settings: cluster.Settings{Votes: cluster.VotesLinear}})
	client := c.AddClient()
	must(t, c.RunUntil(time.Second, client.Swap(0, true).Done))
	must(t, c.RunUntil(time.Second, client.Swap(0, true).Done))
	must(t, c.Check())
}

func TestSeedsThatReachRareCases(t *testing.T) {
	for name, seed := range map[string]uint64{
		"a slow member beside a USIG that gives no status":      23730,
		"an order that only a Byzantine member took at first":   26946,
		"a read of a commit whose output was lost with a crash": 47042,
	} {
		RunMany(t.Context(), seed, 1, 1, func(result Result) {
			if result.Violation != nil {
				t.Errorf("%s: %v", name, result.Violation)
			}
		})
	}
}
