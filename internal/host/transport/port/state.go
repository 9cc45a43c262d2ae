package port

import (
	"context"

	"github.com/duobft/duobft/internal/protocol/membership"
)

// State is the history that a Port is at, and what it does with links there. It never changes, but
// is replaced by another.
type State struct {
	History *membership.History
	// settled is false from a Move until the owner has started a Router or called RefuseLinks.
	settled bool
	router  *Router
	// stopping says that there is no Router because the replica cannot go on.
	stopping bool
	// moved says that this State was made by a Move.
	moved    bool
	replaced chan struct{}
}

// Replaced is closed once the Port has another State.
func (s *State) Replaced() <-chan struct{} { return s.replaced }

// State returns the current State, which may not be settled.
func (p *Port) State() *State { return p.state.Load() }

// RefuseLinks settles the Port with no Router, for a replica that the configuration does not list.
func (p *Port) RefuseLinks() *State {
	s := &State{History: p.State().History, settled: true}
	p.replace(s)
	return s
}

// RefuseLinksForGood is RefuseLinks for a replica that is about to stop. Callers are told so.
func (p *Port) RefuseLinksForGood() {
	p.replace(&State{History: p.State().History, settled: true, stopping: true})
}

// Move takes the Port to a history, which may be the same one. The current Router gets no more
// connections, and its services have the grace period to send what they were given.
func (p *Port) Move(history *membership.History) {
	if old := p.replace(&State{History: history, moved: true}); old.router != nil {
		old.router.retire()
	}
}

// Settled returns the current State. After a Move, it first waits until the owner has settled the
// Port.
func (p *Port) Settled(ctx context.Context) (*State, error) {
	for {
		s := p.state.Load()
		if s.settled {
			return s, nil
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-s.replaced:
		}
	}
}

func (p *Port) replace(s *State) (old *State) {
	s.replaced = make(chan struct{})
	old = p.state.Swap(s)
	close(old.replaced)
	return old
}
