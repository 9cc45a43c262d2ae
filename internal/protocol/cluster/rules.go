package cluster

import (
	"errors"
	"fmt"
	"regexp"
)

// The versions of the engine's rules. Whatever alters a command's result or the state takes a new one.
const (
	// FirstEngine records no application, and has no migrations.
	FirstEngine = 1
	// NewestEngine is the newest that this build can run.
	NewestEngine = 2
)

// Limits on Rules. They keep the rules' entry within the length of a client's name.
const (
	MaxEngine     = 9999
	MaxAppVersion = 999_999_999
	appPattern    = `[A-Za-z0-9][A-Za-z0-9_-]{0,31}`
)

var appName = regexp.MustCompile(`^` + appPattern + `$`)

// Why a program may not run a configuration.
var (
	ErrWrongProgram = errors.New("this is the wrong program for the cluster")
	ErrTooOld       = errors.New("this program is too old for the cluster")
)

// Rules say what commands do: which application runs them, and which versions of it and of the
// engine. A configuration has the rules in force. A program is described by the newest that it has.
type Rules struct {
	Engine int
	// App is empty if the application has no name. Version is then 1.
	App     string
	Version int
}

// FirstRules are those of a configuration that records none.
var FirstRules = Rules{Engine: FirstEngine, Version: 1}

// InForce returns the rules by which the configuration's commands run.
func (c *Config) InForce() Rules {
	if c.Rules.Engine <= FirstEngine {
		return FirstRules
	}
	return c.Rules
}

// HasQueries reports whether the rules in force have queries without the log, events and observers.
func (c *Config) HasQueries() bool { return c.InForce().Engine > FirstEngine }

func (r Rules) String() string {
	if r.App == "" {
		return fmt.Sprintf("engine %d, unnamed application", r.Engine)
	}
	return fmt.Sprintf("engine %d, %s %d", r.Engine, r.App, r.Version)
}

// Validate reports the first thing that is wrong with the rules.
func (r Rules) Validate() error {
	switch {
	case r.Engine < FirstEngine || r.Engine > MaxEngine:
		return fmt.Errorf("the engine's version is %d: use %d to %d", r.Engine, FirstEngine, MaxEngine)
	case r.App != "" && !appName.MatchString(r.App):
		return fmt.Errorf("the application's name %.80q is not allowed: use 1 to 32 letters, digits, dashes or underscores, starting with a letter or digit", r.App)
	case r.Version < 1 || r.Version > MaxAppVersion:
		return fmt.Errorf("the application's version is %d: use 1 to %d", r.Version, MaxAppVersion)
	case r.App == "" && r.Version != 1:
		return fmt.Errorf("the application has version %d and no name: give it a name", r.Version)
	case r.App != "" && r.Engine == FirstEngine:
		return fmt.Errorf("version %d of the engine records no application", FirstEngine)
	}
	return nil
}

// CanRun returns why a program whose newest rules are r cannot run others, or nil. A missing name
// matches any, so that programs and clusters from before there were names keep working.
func (r Rules) CanRun(rules Rules) error {
	switch {
	case r.App != "" && rules.App != "" && r.App != rules.App:
		return fmt.Errorf("%w: it runs the application %q, and the cluster runs %q", ErrWrongProgram, r.App, rules.App)
	case r.Engine < rules.Engine:
		return fmt.Errorf("%w: it has the engine up to version %d, and version %d is in force", ErrTooOld, r.Engine, rules.Engine)
	case r.Version < rules.Version:
		return fmt.Errorf("%w: it has the application up to version %d, and version %d of %s is in force", ErrTooOld, r.Version, rules.Version, rules.App)
	}
	return nil
}

// validateNextRules keeps versions from falling, as records are migrated in one direction only.
// The first engine must give the same verdicts as builds that know nothing of rules.
func (c *Config) validateNextRules(next *Config) error {
	switch now, then := c.InForce(), next.InForce(); {
	case now.Engine == FirstEngine:
		return nil
	case then.Engine < now.Engine || then.Version < now.Version:
		return fmt.Errorf("it goes back from the rules in force (%v) to older ones (%v)", now, then)
	}
	return next.validateClients()
}
