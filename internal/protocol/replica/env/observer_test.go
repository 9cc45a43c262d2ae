package env

import (
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func TestAnObserverSendsNothingUnderTheFirstRules(t *testing.T) {
	for engine, want := range map[int]int{cluster.FirstEngine: 0, cluster.NewestEngine: 1} {
		config := &cluster.Config{Replicas: make([]cluster.Replica, 4), Rules: cluster.Rules{Engine: engine, Version: 1}}
		e := New(Setup{Config: config, ID: consensus.Passive})
		e.Send(Everyone, &wire.Status{})
		if out, err := e.TakeOutput(); err != nil || len(out.Sends) != want {
			t.Errorf("under engine %d it sent %d messages (%v), want %d", engine, len(out.Sends), err, want)
		}
	}
}
