package duobfttest

import (
	"cmp"
	"context"
	"time"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/state"
)

// patience bounds each wait. It is long so that a slow machine fails no test.
const patience = time.Minute

// program is what one replica runs.
type program struct {
	app         duobft.App
	application duobft.Application
}

func (p program) rules() cluster.Rules {
	return state.Application{Name: p.application.Name, Version: p.application.Version}.Rules()
}

// RestartWith is [Cluster.Restart] with another program, which replica i keeps from then on. The
// version in force stays the same until [Cluster.Upgrade].
func (c *Cluster) RestartWith(i int, app duobft.App, application duobft.Application) {
	c.t.Helper()
	c.Stop(i)
	c.programs[i] = program{app, application}
	c.start(i)
}

// Upgrade puts a version of the application in force, as "duobft upgrade" does. Every command that
// is submitted after it returns runs under that version, but a migration may still be under way.
//
// All but f of the replicas must be running a program that has the version. The others stop, as
// [Cluster.Wait] shows, and go on after [Cluster.RestartWith].
func (c *Cluster) Upgrade(version int) {
	c.t.Helper()
	admin, err := clusterdir.LoadAdmin(clusterdir.AdminDir(c.dir))
	c.must("reading the administrator's key", err)
	core, err := clientcore.Open(c.ClientDir(""), clientcore.Options{})
	c.must("opening a client", err)
	defer func() { _ = core.Close() }()

	current := core.History().Current()
	next := current.Draft(membership.Now)
	next.Rules = c.rulesFor(current, version)
	change := membership.NewChange(current, next)
	change.Approve(crypt.NewSigner(admin.Key))
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	c.must("upgrading", core.Change(ctx, change.Encode()))
}

// rulesFor returns the rules of a version, and ends the test if they would leave no quorum.
func (c *Cluster) rulesFor(current *cluster.Config, version int) cluster.Rules {
	c.t.Helper()
	rules, able := current.InForce(), 0
	rules.Version = version
	for i, p := range c.programs {
		if c.nodes[i] != nil && p.rules().CanRun(rules) == nil {
			rules.App = cmp.Or(rules.App, p.application.Name)
			able++
		}
	}
	if needed := current.N() - current.Faults; able < needed {
		c.t.Fatalf("duobfttest: %d running replicas have version %d, and an upgrade needs %d; give them the program with RestartWith", able, version, needed)
	}
	return rules
}

// Wait waits until replica i stops by itself, and returns the reason, which then does not fail the
// test. That is [duobft.ErrTooOld] if its program lacks the version in force.
func (c *Cluster) Wait(i int) error {
	c.t.Helper()
	node := c.Node(i)
	select {
	case <-node.Done():
	case <-time.After(patience):
		c.t.Fatalf("duobfttest: replica %d is still running after %v", i, patience)
	}
	c.nodes[i] = nil
	return node.Err()
}
