package client

import (
	"fmt"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func TestStatusOfMixedBuilds(t *testing.T) {
	released := wire.Info{Chains: []wire.ChainInfo{{Started: true}}}
	current := released
	current.Details = &wire.Details{
		Build: "v2\x1b[2J\t\xff", Program: cluster.Rules{Engine: 2, App: "bank", Version: 3}, ViewTimeout: time.Second, Migrated: 2, MigrationError: "no\n",
		Divergences: 5,
	}
	s := statusOf(clientcore.Survey{
		Config: fourMembers(), Infos: []wire.Info{current, released, {}, current}, Errors: []error{2: fmt.Errorf("a link: %w", clientcore.ErrOldBuild), 3: nil},
	})
	if r := s.Replicas[0]; r.Build != "v2?[2J??" || r.Program != (Rules{2, "bank", 3}) || r.ViewTimeoutMS != 1000 || r.MigratedVersion != 2 || r.MigrationError != "no?" {
		t.Errorf("a current build: %+v", r)
	}
	if r := s.Replicas[0]; r.Divergences != 5 || r.Trouble != "" {
		t.Errorf("a replica that was repaired: %+v", r)
	}
	if r := s.Replicas[1]; !r.Reachable || r.Trouble != "" || r.Program != (Rules{}) {
		t.Errorf("the first release: %+v", r)
	}
	if r := s.Replicas[2]; r.Reachable || r.Trouble != "too-old" || s.Margin != 0 || s.Rules != (Rules{Engine: 1, Version: 1}) {
		t.Errorf("%+v", s)
	}
}
