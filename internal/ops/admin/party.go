package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// Party is the directory of a replica, a client or an administrator, and what it knows of the cluster.
type Party struct {
	Dir     string
	History *membership.History
}

// LoadParty reads a directory's history. It uses no network.
func LoadParty(dir string) (*Party, error) {
	history, err := clusterdir.LoadHistory(dir)
	if err != nil {
		return nil, err
	}
	return &Party{Dir: dir, History: history}, nil
}

// Refresh follows every change that the replicas can prove. If no replica answered, History may not be the latest.
func (p *Party) Refresh(ctx context.Context) (answered bool, err error) {
	history, answered := latest(ctx, p.History)
	return answered, p.follow(history)
}

func (p *Party) follow(longer *membership.History) error {
	own := p.History
	p.History = longer
	return remember(p.Dir, own, longer)
}

// Progress is told what happens while a change is applied. All its functions must be set.
type Progress struct {
	// NotReady is told what is wrong with each replica that will count as faulty after the change.
	NotReady func(problem string)
	// Answered is told whether each replica took or refused a recovery order.
	Answered func(id int, outcome string)
	// InForce is given the new configuration, before the party stores it.
	InForce func(*cluster.Config)
}

// Apply sends a change and waits until it is in force. It sends nothing if signatures are missing, or if
// the change would leave no working quorum. Except for a recovery order, the party must be a client.
func (p *Party) Apply(ctx context.Context, change *Change, progress Progress) error {
	if err := cmp.Or(change.Ready(), p.follow(change.History)); err != nil {
		return err
	}
	after, err := p.send(ctx, change, progress)
	if err != nil && change.Upgrades() {
		// An upgrade has done its job if another administrator has just made the same one.
		if after, _ = latest(ctx, p.History); (&Change{change.ChangeProposal, after}).Applied() {
			err = nil
		}
	}
	if err != nil {
		return err
	}
	progress.InForce(after.Current())
	return p.follow(after)
}

// send returns the history in which the change is in force.
func (p *Party) send(ctx context.Context, change *Change, progress Progress) (*membership.History, error) {
	problems, err := change.checkQuorum(ctx)
	if err != nil {
		return nil, err
	}
	for _, problem := range problems {
		progress.NotReady(problem)
	}
	if change.Next == nil {
		return change.push(ctx, progress.Answered)
	}
	return p.submit(ctx, change)
}

func (p *Party) submit(ctx context.Context, change *Change) (*membership.History, error) {
	c, err := clientcore.Open(p.Dir, clientcore.Options{})
	if err != nil {
		return nil, err
	}
	defer func() { _ = c.Close() }()
	err = c.Change(ctx, change.Encode())
	if errors.Is(err, clientcore.ErrOutcomeUnknown) {
		err = fmt.Errorf("%w; see `duobft member list`, or apply it again: a change takes effect once at most", err)
	}
	return c.History(), err
}

// RecoveryView asks the replicas for their views, and chooses a later one for a recovery order.
// The party must be a client.
func (p *Party) RecoveryView(ctx context.Context) (uint64, error) {
	c, err := client.Open(p.Dir)
	if err != nil {
		return 0, err
	}
	defer func() { _ = c.Close() }()
	status, err := c.Status(ctx)
	if err != nil {
		return 0, err
	}
	claims := map[int]uint64{}
	for _, r := range status.Replicas {
		if r.Reachable && p.History.Current().Index(r.ID) >= 0 {
			claims[r.ID] = r.View
		}
	}
	return recoveryView(p.History.Current(), claims)
}

// SignersChanged reports whether the replicas that could sign in the configuration with a number have
// changed since, and in which configuration they first did.
func SignersChanged(history *membership.History, number uint64) (in uint64, changed bool) {
	current := history.Current().Number
	since := history.Links(current)[len(history.Links(min(number, current))):]
	if len(since) == 0 {
		return 0, false
	}
	return since[0].Number, true
}
