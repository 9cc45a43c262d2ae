package node

import (
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

// defaultApp is the name that a cluster records if it is made without one.
const defaultApp = "kv"

// checkProgram refuses a program that cannot run a configuration's rules. index is the replica's
// place in Config.Peers, or -1. A leaver runs no command, so any program may serve its state.
func (h *host) checkProgram(config *cluster.Config, index int) error {
	if index >= config.N() {
		return nil
	}
	program, rules := h.options.Application.Rules(), config.InForce()
	switch err := program.CanRun(rules); {
	case errors.Is(err, cluster.ErrWrongProgram):
		return fmt.Errorf("cannot run the %s in %s: %w. %s", noun(h.id), h.dir, err, wrongProgramCure(program.App, rules.App))
	case err != nil:
		return fmt.Errorf("%s has stopped at configuration %d: %w; start a newer program on %s, and it goes on from there",
			h.name(), config.Number, err, h.dir)
	}
	if program.App == "" && rules.App != "" && !h.loggedNameless {
		h.loggedNameless = true
		h.log.Info("this program gives no name, so it cannot be checked against the application that the cluster records", "application", rules.App)
	}
	return nil
}

// wrongProgramCure says what to do when a program's name is not the recorded one.
func wrongProgramCure(program, recorded string) string {
	cure := fmt.Sprintf("Run the program of %q there. ", recorded)
	if recorded == defaultApp {
		cure += fmt.Sprintf("If the cluster is new and is meant for this program, make it with `duobft init --app %[1]s`. "+
			"If it has so far run this application without a name, record the name with `duobft upgrade --app %[1]s`. ", program)
	}
	return cure + "If this program is the right one, the node's directory may not know of a later rename: let it catch up under its old program"
}

// explainCore adds context to the error of making a core. checkProgram has passed by then, so only
// the state can show that the program is wrong.
func (h *host) explainCore(err error) error {
	if errors.Is(err, cluster.ErrWrongProgram) {
		return fmt.Errorf("cannot run the %s in %s: %w; run the program that wrote the state", noun(h.id), h.dir, err)
	}
	return fmt.Errorf("recovering %s: %w", h.name(), err)
}
