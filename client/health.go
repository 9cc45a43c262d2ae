package client

import (
	"cmp"
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

// behindBlocks is the lag at which a replica counts as "behind".
const behindBlocks = 1000

// assess derives Primary, Margin, Lag and Trouble from the replicas' reports. It relies only on
// what f+1 replicas say, on evidence, and on what a replica admits about itself. So a replica that
// lies can make only itself look unhealthy.
func (s *Status) assess(config *cluster.Config) {
	height := s.reached(func(r ReplicaStatus) uint64 { return r.FinalHeight })
	view := s.reached(func(r ReplicaStatus) uint64 { return r.View })
	inView := func(r ReplicaStatus) bool { return r.View == view && !r.ChangingView }
	if s.confirmed(inView) {
		s.Primary = new(config.Replicas[config.Primary(0, view)].ID)
	}
	s.Margin = s.Faults
	for i := range s.Replicas {
		r := &s.Replicas[i]
		if r.Reachable {
			r.Lag = height - min(height, r.FinalHeight)
		}
		switch {
		case !r.Reachable:
			r.Trouble = cmp.Or(r.Trouble, "unreachable")
		case slices.ContainsFunc(s.Replicas, func(holder ReplicaStatus) bool { return slices.Contains(holder.BrokenUSIGs, r.ID) }):
			r.Trouble = "usig-broken"
		case r.USIGLost:
			r.Trouble = "usig-lost"
		case r.USIGDown:
			r.Trouble = "usig-down"
		case r.Repairing:
			r.Trouble = "repairing"
		case r.Transferring:
			r.Trouble = "transferring"
		case s.outvoted(*r) || r.DifferingPeers > s.Faults:
			r.Trouble = "other-state"
		case r.Lag >= behindBlocks:
			r.Trouble = "behind"
		case s.Primary != nil && !inView(*r):
			r.Trouble = "other-view"
		default:
			continue
		}
		s.Margin--
	}
}

// reached returns the highest value that f+1 replicas claim to have reached, or zero if too few
// answered.
func (s *Status) reached(value func(ReplicaStatus) uint64) uint64 {
	var values []uint64
	for _, r := range s.Replicas {
		if r.Reachable {
			values = append(values, value(r))
		}
	}
	if len(values) <= s.Faults {
		return 0
	}
	slices.Sort(values)
	return values[len(values)-1-s.Faults]
}

// confirmed reports whether says is true of f+1 reachable replicas.
func (s *Status) confirmed(says func(ReplicaStatus) bool) bool {
	count := 0
	for _, r := range s.Replicas {
		if r.Reachable && says(r) {
			count++
		}
	}
	return count > s.Faults
}

// outvoted reports whether f+1 replicas agree on another state at r's height.
func (s *Status) outvoted(r ReplicaStatus) bool {
	return slices.ContainsFunc(s.Replicas, func(rival ReplicaStatus) bool {
		return rival.StateDigest != r.StateDigest &&
			s.confirmed(func(w ReplicaStatus) bool {
				return w.FinalHeight == r.FinalHeight && w.StateDigest == rival.StateDigest
			})
	})
}
