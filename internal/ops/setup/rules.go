package setup

import (
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// rules returns the rules that the cluster starts on. A state means nothing under other rules than those
// that wrote it, so a backup's are kept exactly.
func (s Settings) rules(from *backup.Header) (cluster.Rules, error) {
	if from == nil {
		return s.newRules()
	}
	rules, err := from.Rules()
	switch {
	case err != nil, valueOr(s.App, rules.App) == rules.App && valueOr(s.AppVersion, rules.Version) == rules.Version:
		return rules, err
	case rules.App == "":
		return rules, fmt.Errorf("the backup records no application's name, and a restored cluster keeps the backup's rules (%v): "+
			"leave out --app and --app-version, and once the cluster runs, name it with `duobft upgrade --app NAME`", rules)
	}
	return rules, fmt.Errorf("a restored cluster keeps the backup's rules (%v): "+
		"leave out --app and --app-version, and once the cluster runs, change them with `duobft upgrade`", rules)
}

// newRules returns the rules of a cluster that starts empty.
func (s Settings) newRules() (cluster.Rules, error) {
	rules := cluster.Rules{Engine: cluster.NewestEngine, App: valueOr(s.App, s.Program.App), Version: valueOr(s.AppVersion, 1)}
	if s.App != nil && *s.App == "" {
		return rules, errors.New("--app is empty: give the application's name, or leave the flag out")
	}
	if newest := max(s.Program.Version, 1); rules.App == s.Program.App {
		if rules.Version = valueOr(s.AppVersion, newest); rules.Version > newest {
			return rules, fmt.Errorf("--app-version is %d, but this build has %s only up to version %d: name your application with --app, or leave the flag out",
				rules.Version, rules.App, newest)
		}
	}
	return rules, rules.Validate()
}
