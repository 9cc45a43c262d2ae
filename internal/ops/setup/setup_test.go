package setup

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

func TestABackupGivesTheDefaultsThatStillFit(t *testing.T) {
	old := DefaultSettings()
	old.Faults, old.Chains, old.Primaries, old.Window = 1, 3, cluster.PrimariesAll, 8
	from := &backup.Header{Config: &cluster.Config{
		Settings: old, Replicas: make([]cluster.Replica, 7), Clients: []cluster.Client{{Name: "alice"}, {Name: DefaultClient}},
	}}
	for name, c := range map[string]struct {
		options   Options
		faults    int
		primaries cluster.Primaries
	}{
		"no choices":       {Options{}, 1, cluster.PrimariesAll},
		"more replicas":    {Options{Replicas: new(10)}, 3, cluster.PrimariesAll},
		"another protocol": {Options{Settings: Settings{Protocol: new(cluster.MinBFT)}}, 3, cluster.PrimariesAll},
		"one chain":        {Options{Settings: Settings{Chains: new(1)}}, 1, cluster.PrimariesOne},
		"no faults":        {Options{Settings: Settings{Faults: new(0)}}, 0, cluster.PrimariesAll},
	} {
		c.options.ViewTimeout = time.Second
		plan, err := c.options.Plan(from)
		if err != nil || plan.Faults != c.faults || plan.Primaries != c.primaries || plan.Window != old.Window ||
			!slices.Equal(plan.Clients, []string{DefaultClient, "alice"}) {
			t.Errorf("%s: %+v, %v", name, plan, err)
		}
	}
}

func TestANewerEnginesBackupIsNotRestored(t *testing.T) {
	from := &backup.Header{Config: &cluster.Config{
		Settings: DefaultSettings(), Rules: cluster.Rules{Engine: cluster.NewestEngine + 1, Version: 1}, Replicas: make([]cluster.Replica, 4),
	}}
	if _, err := (Options{ViewTimeout: time.Second}).Plan(from); !errors.Is(err, cluster.ErrTooOld) {
		t.Errorf("got %v", err)
	}
}

func TestOnlyTheDefaultApplicationStartsOnItsNewestVersion(t *testing.T) {
	for app, want := range map[string]int{"kv": 5, "bank": 1} {
		rules, err := Settings{App: &app, Program: cluster.Rules{Engine: 2, App: "kv", Version: 5}}.rules(nil)
		if err != nil || rules != (cluster.Rules{Engine: cluster.NewestEngine, App: app, Version: want}) {
			t.Errorf("%q: %v, %v", app, rules, err)
		}
	}
}

func TestABackupSaysWhoMayObserve(t *testing.T) {
	from := &backup.Header{Config: &cluster.Config{
		Settings: DefaultSettings(), Rules: cluster.Rules{Engine: 2, Version: 1}, Replicas: make([]cluster.Replica, 1),
		Clients: []cluster.Client{{Name: "auditor", Observer: true}, {Name: DefaultClient}},
	}}
	for name, c := range map[string]struct {
		options Options
		want    []string
	}{
		"no choices":    {Options{}, []string{"auditor"}},
		"other clients": {Options{Clients: &[]string{"bob"}}, nil},
		"a choice":      {Options{Settings: Settings{Observers: &[]string{DefaultClient}}}, []string{DefaultClient}},
		"none":          {Options{Settings: Settings{Observers: new([]string)}}, nil},
	} {
		c.options.ViewTimeout = time.Second
		plan, err := c.options.Plan(from)
		if err != nil {
			t.Fatal(err)
		}
		if config, err := clusterdir.Init(t.TempDir(), plan); err != nil || !slices.Equal(config.Observers(), c.want) {
			t.Errorf("%s: %+v, %v", name, config, err)
		}
	}
}
