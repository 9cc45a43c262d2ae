package client

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// statusTimeout is how long a replica has to describe itself.
const statusTimeout = 2 * time.Second

// Status is what the replicas say of themselves. No quorum vouches for it, so it
// is for operators and not for decisions.
type Status struct {
	// Faults is how many Byzantine replicas the cluster tolerates.
	Faults   int             `json:"faults"`
	Replicas []ReplicaStatus `json:"replicas"`
}

// ReplicaStatus is one replica's account. With several chains, Primary and View
// are those of chain 0.
type ReplicaStatus struct {
	ID        int    `json:"id"`
	Address   string `json:"address"`
	Reachable bool   `json:"reachable"`
	Primary   bool   `json:"primary"`
	View      uint64 `json:"view"`
	// ChangingView says that View has not started yet.
	ChangingView bool   `json:"changing_view,omitempty"`
	HybridHeight uint64 `json:"hybrid_height"`
	FinalHeight  uint64 `json:"final_height"`
	// StateDigest is the digest, in hex, of the state at FinalHeight.
	StateDigest string `json:"state_digest"`
	// Repairing says that the replica's state differs from the quorum's. It
	// answers no command until it has fetched theirs.
	Repairing bool `json:"repairing,omitempty"`
	// Transferring says that the replica is fetching a snapshot.
	Transferring bool `json:"transferring,omitempty"`
	// BrokenUSIGs lists the replicas against whose USIG this one holds evidence.
	BrokenUSIGs []int `json:"broken_usigs,omitempty"`
	// Error says why the replica is not reachable.
	Error string `json:"error,omitempty"`
}

// Status asks all replicas at once, and waits at most two seconds. Replicas that
// do not answer are marked unreachable, and are not an error.
func (c *Client) Status(ctx context.Context) (Status, error) {
	select {
	case <-c.closing:
		return Status{}, ErrClosed
	default:
	}
	limited, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	status := Status{Faults: c.config.Faults, Replicas: make([]ReplicaStatus, c.config.N())}
	failures := make([]error, c.config.N())
	var asking sync.WaitGroup
	for id := range status.Replicas {
		asking.Go(func() { status.Replicas[id], failures[id] = c.ask(limited, id) })
	}
	asking.Wait()
	if errors.Is(ctx.Err(), context.Canceled) {
		return status, ctx.Err()
	}
	return status, c.refusal(failures)
}

func (c *Client) ask(ctx context.Context, id int) (ReplicaStatus, error) {
	s := ReplicaStatus{ID: id, Address: c.config.Replicas[id].Address}
	info, err := c.links.Info(ctx, id)
	if err == nil && len(info.Chains) != c.config.Chains {
		err = errors.New("it runs a different number of chains than the cluster file says")
	}
	if err != nil {
		s.Error = err.Error()
		return s, err
	}
	chain := info.Chains[0]
	s.Reachable, s.Primary, s.View, s.ChangingView = true, chain.Primary == id, chain.View, !chain.Started
	s.HybridHeight, s.FinalHeight, s.StateDigest = info.HybridHeight, info.FinalHeight, info.StateDigest.String()
	s.Repairing, s.Transferring = info.Repairing, info.Transferring
	for _, evidence := range info.Evidence {
		s.BrokenUSIGs = append(s.BrokenUSIGs, evidence.Replica)
	}
	slices.Sort(s.BrokenUSIGs)
	return s, nil
}
