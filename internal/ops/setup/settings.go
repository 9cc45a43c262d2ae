package setup

import (
	"slices"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// Settings are the user's choices among the fields of cluster.Settings, and of the application.
// A nil field takes its default. They are pointers so that a zero which the user chose is checked, and
// is not taken for the default.
type Settings struct {
	Faults          *int
	Protocol        *cluster.Protocol
	Votes           *cluster.Votes
	Chains          *int
	Primaries       *cluster.Primaries
	Window          *int
	CheckpointBytes *uint64
	Sessions        *uint64
	App             *string
	AppVersion      *int
	// Observers names the clients that may observe.
	Observers *[]string
	// Program is the newest rules of the default application.
	Program cluster.Rules
}

// DefaultSettings returns the defaults. Faults is left out, because it depends on the number of replicas.
func DefaultSettings() cluster.Settings {
	return cluster.Settings{
		Protocol: cluster.DuoBFT, Votes: cluster.VotesAll, Chains: 1, Primaries: cluster.PrimariesOne,
		Window: cluster.DefaultWindow, CheckpointBytes: cluster.DefaultCheckpointBytes, Sessions: cluster.DefaultSessions,
	}
}

// resolve completes and checks the settings for n replicas and the named clients. If from is not nil, that backup gives
// the defaults, the rules and the state to start from.
func (s Settings) resolve(n int, clients []string, from *backup.Header) (plan clusterdir.Plan, err error) {
	r, base := &plan.Settings, DefaultSettings()
	if from != nil {
		base = from.Config.Settings
	}
	r.Protocol = valueOr(s.Protocol, base.Protocol)
	r.Votes = valueOr(s.Votes, base.Votes)
	r.Chains = valueOr(s.Chains, base.Chains)
	r.Window = valueOr(s.Window, base.Window)
	r.CheckpointBytes = valueOr(s.CheckpointBytes, base.CheckpointBytes)
	r.Sessions = valueOr(s.Sessions, base.Sessions)
	// A backup's primaries and f are defaults only where they still fit the other settings.
	if r.Chains <= 1 {
		base.Primaries = cluster.PrimariesOne
	}
	if from == nil || n != from.Config.N() || r.Protocol != base.Protocol {
		base.Faults = r.Protocol.MostFaults(n)
	}
	r.Primaries = valueOr(s.Primaries, base.Primaries)
	r.Faults = valueOr(s.Faults, base.Faults)

	if err = r.ValidateFor(n); err == nil && from != nil {
		plan.Genesis, err = from.Genesis(*r)
	}
	if err == nil {
		plan.Rules, err = s.rules(from)
	}
	if err != nil {
		return plan, usage.Errorf("%w", err)
	}
	plan.Observers = s.observers(clients, from)
	return plan, nil
}

// observers returns nil only if neither the user nor a backup says who may observe.
func (s Settings) observers(clients []string, from *backup.Header) []string {
	var names []string
	switch {
	case s.Observers != nil:
		names = *s.Observers
	case from != nil:
		names = slices.DeleteFunc(from.Config.Observers(), func(name string) bool { return !slices.Contains(clients, name) })
	default:
		return nil
	}
	return append([]string{}, names...)
}
