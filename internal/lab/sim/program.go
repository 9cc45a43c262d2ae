package sim

import (
	"errors"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const appName = "registers"

// releases lists the programs, oldest first, by the newest rules that each has. The first stands for a
// build that knows nothing of rules. It is this engine on links of the oldest wire version.
var releases = []cluster.Rules{
	cluster.FirstRules,
	{Engine: cluster.NewestEngine, Version: 1},
	appVersion(1), appVersion(2), appVersion(3),
}

var (
	newestProgram = releases[len(releases)-1]
	otherProgram  = cluster.Rules{Engine: cluster.NewestEngine, App: "other", Version: newestProgram.Version}

	errNoLinks = errors.New("its peers refuse its version of the wire format")
)

func appVersion(version int) cluster.Rules {
	return cluster.Rules{Engine: cluster.NewestEngine, App: appName, Version: version}
}

// lacks does not call Rules.CanRun, because it is there to check that.
func lacks(program, rules cluster.Rules) bool {
	return older(program, rules) || program.App != rules.App && program.App != "" && rules.App != ""
}

func older(a, b cluster.Rules) bool { return a.Engine < b.Engine || a.Version < b.Version }

func (h *host) wireVersion() int {
	if h.program.Engine == cluster.FirstEngine {
		return wire.OldestVersion
	}
	return wire.Version
}

func (h *host) speaks(m wire.Message) bool { return wire.Since(m) <= h.wireVersion() }

// checkAllowed checks that a correct party sends no message that released builds lack, until the rules have them all.
func (e *epoch) checkAllowed(sender string, message any) {
	switch message.(type) {
	case *wire.Probe, *wire.Position, *wire.Query, *wire.QueryReply, *wire.Subscribe, *wire.Events, *wire.Mute, *wire.Tunnel:
		if !e.Config.HasQueries() {
			e.fail("rules", "%s sends %s under %v", sender, describe(message), e.Config.InForce())
		}
	}
}

// install restarts the host with another program. A host that is down for another reason stays down.
func (h *host) install(program cluster.Rules) {
	if program == h.program {
		return
	}
	h.c.tracef("%s gets the program with %v", h.name, program)
	h.c.countIf("program: went back", older(program, h.program))
	restart := h.up || h.unfit
	if h.up {
		h.closeCore()
	}
	if h.program = program; restart {
		h.start()
	}
}

// refusesRules reports whether an error says that the program cannot run the rules in force.
// The host then stays down until it has another.
func (h *host) refusesRules(err error) bool {
	c := h.c
	tooOld, wrong, unlinked := errors.Is(err, cluster.ErrTooOld), errors.Is(err, cluster.ErrWrongProgram), errors.Is(err, errNoLinks)
	if !tooOld && !wrong && !unlinked {
		return false
	}
	if rules := h.epoch.Config.InForce(); !lacks(h.program, rules) {
		c.fail("rules", "%s has %v, and may not run %v: %v", h.name, h.program, rules, err)
	}
	c.tracef("%s stops: %v", h.name, err)
	c.countIf("program: too old", tooOld)
	c.countIf("program: wrong application", wrong)
	c.countIf("program: left without links", unlinked)
	h.process, h.unfit = process{}, true
	if c.onUnfit != nil {
		c.onUnfit(h)
	}
	return true
}

// checkProgram is called whenever the host runs a block or a part of one.
func (h *host) checkProgram() {
	if rules := h.epoch.Config.InForce(); h.correct && lacks(h.program, rules) {
		h.c.fail("rules", "%s runs a block under %v, and its program has only %v", h.name, rules, h.program)
	}
}

func (h *host) checkVersion(tx *state.Tx) {
	h.checkProgram()
	if want := h.epoch.Config.InForce().Version; h.correct && tx.Version() != want {
		h.c.fail("rules", "%s runs a command under version %d, and %d is in force", h.name, tx.Version(), want)
	}
}
