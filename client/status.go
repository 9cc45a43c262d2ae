package client

import (
	"context"
	"errors"
	"slices"
	"strings"
	"unicode"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Status is what the replicas report about themselves. No quorum vouches for it, so show it to
// operators, but do not base an application's decisions on it.
type Status struct {
	// Configuration counts the changes of members and keys. The client has verified each of them.
	Configuration uint64 `json:"configuration"`
	// Faults is how many Byzantine replicas that configuration tolerates.
	Faults int `json:"faults"`
	// Rules are the rules in force in that configuration.
	Rules Rules `json:"rules"`
	// Margin is how many more replicas may fail: Faults minus the number of replicas that have a
	// Trouble. It may be negative.
	Margin int `json:"margin"`
	// Primary is the ID of the primary of chain 0. It is nil unless f+1 replicas report that its view
	// has started.
	Primary  *int            `json:"primary"`
	Replicas []ReplicaStatus `json:"replicas"`
}

// Rules say which application runs a cluster's commands, and which versions of it and of DuoBFT's engine.
type Rules struct {
	Engine int `json:"engine"`
	// Application is empty if the application has no name. Version is then 1.
	Application string `json:"application"`
	Version     int    `json:"version"`
}

// String returns a text such as "engine 2, kv 1".
func (r Rules) String() string {
	return cluster.Rules{Engine: r.Engine, App: r.Application, Version: r.Version}.String()
}

func publicRules(r cluster.Rules) Rules {
	return Rules{Engine: r.Engine, Application: r.App, Version: r.Version}
}

// ReplicaStatus is one replica's report. If the cluster has several chains, Primary and View are
// those of chain 0.
type ReplicaStatus struct {
	// ID stays the same when other members leave.
	ID        int    `json:"id"`
	Address   string `json:"address"`
	Reachable bool   `json:"reachable"`
	Primary   bool   `json:"primary"`
	View      uint64 `json:"view"`
	// ChangingView says that View has not started yet.
	ChangingView bool   `json:"changing_view,omitempty"`
	HybridHeight uint64 `json:"hybrid_height"`
	FinalHeight  uint64 `json:"final_height"`
	// Lag is how far FinalHeight is below a height that f+1 replicas have reached.
	Lag uint64 `json:"lag"`
	// StateDigest is the digest, in hex, of the state at FinalHeight.
	StateDigest string `json:"state_digest"`
	// Repairing says that the replica's state differs from the state that the others agree on. It
	// answers no command until it has fetched their state.
	Repairing bool `json:"repairing,omitempty"`
	// Transferring says that the replica is fetching a snapshot.
	Transferring bool `json:"transferring,omitempty"`
	// BrokenUSIGs lists the IDs of the replicas whose USIG this replica has proved to be broken. The
	// client has checked the evidence.
	BrokenUSIGs []int `json:"broken_usigs,omitempty"`
	// USIGLost says that the replica's USIG does not have the key that the configuration lists.
	USIGLost bool `json:"usig_lost,omitempty"`
	// USIGDown says that the replica's USIG has stopped answering it.
	USIGDown bool `json:"usig_down,omitempty"`
	// Build names the replica's build of DuoBFT, and Program is the newest rules that it can run. A
	// replica of the first release reports neither these nor the next five fields.
	Build   string `json:"build,omitempty"`
	Program Rules  `json:"program,omitzero"`
	// ViewTimeoutMS is the replica's view timeout, in milliseconds.
	ViewTimeoutMS int64 `json:"view_timeout_ms,omitempty"`
	// MigratedVersion is the version of the application that all records have reached. It is below the
	// one in force during a migration, and zero while the replica lacks a sound state.
	MigratedVersion int `json:"migrated_version,omitempty"`
	// MigrationError says why a migration has stopped.
	MigrationError string `json:"migration_error,omitempty"`
	// DifferingPeers counts the members whose state has lately differed from this replica's.
	DifferingPeers int `json:"differing_peers,omitempty"`
	// Divergences counts the times that the replica's state has differed from the quorum's since its
	// process started. It is no Trouble, but the replica may still run the program that caused them.
	Divergences uint64 `json:"divergences,omitempty"`
	// Trouble says why the replica counts against Faults, and is empty if it does not. It is the first
	// of these that applies: "too-old", "unreachable", "usig-broken", "usig-lost", "usig-down",
	// "repairing", "transferring", "other-state", "behind" and "other-view".
	Trouble string `json:"trouble,omitempty"`
	// Error says why the replica is not reachable. One that is too old counts as not reachable.
	Error string `json:"error,omitempty"`
}

// Status asks all replicas at once, and waits up to two seconds for them. If the configuration
// changes meanwhile, it asks again. A replica that does not answer is marked unreachable, and does
// not cause an error.
func (c *Client) Status(ctx context.Context) (Status, error) {
	survey, err := c.core.Survey(ctx)
	if survey.Config == nil {
		return Status{}, err
	}
	return statusOf(survey), err
}

func statusOf(survey clientcore.Survey) Status {
	config := survey.Config
	status := Status{Configuration: config.Number, Faults: config.Faults, Rules: publicRules(config.InForce()), Replicas: make([]ReplicaStatus, config.N())}
	for i := range status.Replicas {
		status.Replicas[i] = replicaStatus(survey, i)
	}
	status.assess(config)
	return status
}

func replicaStatus(survey clientcore.Survey, index int) ReplicaStatus {
	member, info := survey.Config.Replicas[index], survey.Infos[index]
	s := ReplicaStatus{ID: member.ID, Address: member.Address}
	if err := survey.Errors[index]; err != nil {
		if s.Error = err.Error(); errors.Is(err, clientcore.ErrOldBuild) {
			s.Trouble = "too-old"
		}
		return s
	}
	chain := info.Chains[0]
	s.Reachable, s.Primary, s.View, s.ChangingView = true, chain.Primary == index, chain.View, !chain.Started
	s.HybridHeight, s.FinalHeight, s.StateDigest = info.HybridHeight, info.FinalHeight, info.StateDigest.String()
	s.Repairing, s.Transferring = info.Repairing, info.Transferring
	s.USIGLost, s.USIGDown = info.USIGLost, info.USIGDown
	s.BrokenUSIGs = provenBroken(survey.Config, info.Evidence)
	if d := info.Details; d != nil {
		s.Build, s.Program, s.ViewTimeoutMS = printable(d.Build), publicRules(d.Program), d.ViewTimeout.Milliseconds()
		s.MigratedVersion, s.MigrationError, s.DifferingPeers = d.Migrated, printable(d.MigrationError), d.Differing
		s.Divergences = d.Divergences
	}
	return s
}

// printable makes a replica's text safe to show in a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) && r != unicode.ReplacementChar {
			return r
		}
		return '?'
	}, text)
}

// provenBroken returns the IDs of the replicas whose USIG the evidence proves to be broken. It
// checks at most N pieces, because a correct replica sends at most one for each replica.
func provenBroken(config *cluster.Config, evidence []*wire.Evidence) (ids []int) {
	if len(evidence) == 0 {
		return nil
	}
	verifier := crypt.NewVerifier()
	for _, e := range evidence[:min(len(evidence), config.N())] {
		if config.Convicts(e.Replica, e.A, e.B, verifier) {
			ids = append(ids, config.Replicas[e.Replica].ID)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}
