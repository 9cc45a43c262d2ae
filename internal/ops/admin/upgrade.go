package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// Upgrade is what the members' programs allow.
type Upgrade struct {
	// Rules are the newest that N−f members can run.
	Rules cluster.Rules
	// Change turns them on. It is nil if they are in force.
	Change *Change
	// NotReady says what is wrong with each member that cannot run them, and Ahead what each
	// member has whose rules are newer still.
	NotReady, Ahead []string
}

// Upgrade asks the members for their programs, and drafts the change to the newest rules that N−f of
// them can run. If app is not empty, it becomes the application's name. The rules that f members claim
// are never enough. The party must be a client.
func (p *Party) Upgrade(ctx context.Context, app string) (*Upgrade, error) {
	if err := (cluster.Rules{Engine: cluster.NewestEngine, App: app, Version: 1}).Validate(); err != nil {
		return nil, usage.Errorf("%w", err)
	}
	answers, err := p.askPrograms(ctx)
	if err != nil {
		return nil, err
	}
	config := p.History.Current()
	u, err := planUpgrade(config, answers, app)
	if err != nil || u.Rules == config.InForce() {
		return u, err
	}
	draft := NewDraft(p.History)
	draft.Next.Rules = u.Rules
	u.Change, err = draft.Change(time.Now())
	return u, err
}

// askPrograms asks over a client's links, which prove who answers. An exchange of history does not, so
// anyone on the network could have the administrators turn on rules that no program has.
func (p *Party) askPrograms(ctx context.Context) ([]answer, error) {
	c, err := clientcore.Open(p.Dir, clientcore.Options{})
	if err != nil {
		return nil, err
	}
	defer func() { _ = c.Close() }()
	for {
		survey, err := c.Survey(ctx)
		if err = cmp.Or(err, p.follow(c.History())); err != nil {
			return nil, err
		}
		if survey.Config.Number != p.History.Current().Number {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			continue // a change has just come
		}
		answers := make([]answer, len(survey.Infos))
		for i, info := range survey.Infos {
			if answers[i].Program = cluster.FirstRules; info.Details != nil {
				answers[i].Program = info.Details.Program
			}
			if !errors.Is(survey.Errors[i], transport.ErrOldBuild) {
				answers[i].err = survey.Errors[i]
			}
		}
		return answers, nil
	}
}

// planUpgrade chooses the rules, given an answer from each of a configuration's replicas.
func planUpgrade(config *cluster.Config, answers []answer, app string) (*Upgrade, error) {
	var programs []cluster.Rules
	var members []string
	for i, a := range answers {
		if r := config.Replicas[i]; a.err != nil {
			members = append(members, silence(r, a.err))
		} else {
			programs, members = append(programs, a.Program), append(members, fmt.Sprintf("%s has %v", nameOf(r), a.Program))
		}
	}
	refuse := func(cause, cure string) (*Upgrade, error) {
		return nil, errors.New(cause + ":\n  " + strings.Join(members, "\n  ") + "\nNothing was sent. " + cure + ", and try again")
	}
	if len(programs) < config.Quorum() {
		return refuse(fmt.Sprintf("only %d of the %d members told which rules they have, and %d are needed", len(programs), config.N(), config.Quorum()), "Start the others")
	}

	inForce := config.InForce()
	rules, found := chooseRules(config, programs, app)
	u := &Upgrade{Rules: rules}
	for i, a := range answers {
		if problem := a.unfit(config.Replicas[i], rules); problem != "" {
			u.NotReady = append(u.NotReady, problem)
		}
		if a.err == nil && isAhead(a.Program, rules) {
			u.Ahead = append(u.Ahead, members[i])
		}
	}
	const refused = "the upgrade is refused, as it would leave no working quorum: "
	switch {
	case !found:
		wanted := inForce
		if app != "" {
			wanted.Engine, wanted.App = max(wanted.Engine, cluster.FirstEngine+1), app
		}
		return refuse(fmt.Sprintf(refused+"fewer than %d members can run %v", config.Quorum(), wanted), "Give them a program that can")
	case rules == inForce && len(u.Ahead) > 0:
		return refuse(fmt.Sprintf(refused+"some members have newer rules than those in force (%v), but fewer than the %d needed", inForce, config.Quorum()),
			"Give the other members the newer program")
	}
	return u, nil
}

// Preview returns the rules that [Party.Upgrade] would turn on, given the members' programs and no name,
// and how many programs can run them. If it would turn on none, Preview returns those in force, and
// how many programs are ahead of them.
func Preview(config *cluster.Config, programs []cluster.Rules) (rules cluster.Rules, count int) {
	rules, found := chooseRules(config, programs, "")
	if !found {
		rules = config.InForce()
	}
	for _, program := range programs {
		if newer := rules != config.InForce(); newer && program.CanRun(rules) == nil || !newer && isAhead(program, rules) {
			count++
		}
	}
	return rules, count
}

// chooseRules is newestRules for the name that is given, or else recorded, or else common.
func chooseRules(config *cluster.Config, programs []cluster.Rules, app string) (rules cluster.Rules, found bool) {
	return newestRules(config, programs, cmp.Or(app, config.InForce().App, commonName(config, programs)))
}

// commonName is the name that f+1 programs give, if N−f can run that application. No two names can be so.
func commonName(config *cluster.Config, programs []cluster.Rules) string {
	named := map[string]int{}
	for _, program := range programs {
		named[program.App]++
	}
	for name, count := range named {
		if _, runs := newestRules(config, programs, name); name != "" && count >= config.Witnesses() && runs {
			return name
		}
	}
	return ""
}

// newestRules finds the newest rules of an application that N−f programs can run, and that may follow
// those in force. A newer engine counts for more than a newer version of the application.
func newestRules(config *cluster.Config, programs []cluster.Rules, app string) (newest cluster.Rules, found bool) {
	inForce := config.InForce()
	for _, program := range programs {
		// Of the programs that have this engine, the one at place N−f from the newest sets the version.
		rules := cluster.Rules{Engine: program.Engine, App: app, Version: 1}
		var versions []int
		for _, other := range programs {
			if other.CanRun(rules) == nil {
				versions = append(versions, other.Version)
			}
		}
		if len(versions) < config.Quorum() {
			continue
		}
		if slices.Sort(versions); app != "" {
			rules.Version = versions[len(versions)-config.Quorum()]
		}
		if rules.Validate() == nil && rules.Engine >= max(inForce.Engine, newest.Engine) && rules.Version >= inForce.Version {
			newest, found = rules, true
		}
	}
	return newest, found
}

// isAhead reports whether a program of the rules' application has something that they lack: a newer
// version, or a name.
func isAhead(program, rules cluster.Rules) bool {
	return !errors.Is(program.CanRun(rules), cluster.ErrWrongProgram) &&
		(program.Engine > rules.Engine || program.Version > rules.Version || program.App != "" && rules.App == "")
}
