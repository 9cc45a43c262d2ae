package setup

import (
	"fmt"

	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// rules returns the rules that the cluster starts on. A state means nothing under other rules than those
// that wrote it, so a backup's are kept exactly.
func (s Settings) rules(from *backup.Header) (cluster.Rules, error) {
	if from == nil {
		rules := cluster.Rules{Engine: cluster.NewestEngine, App: valueOr(s.App, s.Program.App), Version: 1}
		if rules.App == s.Program.App {
			rules.Version = max(s.Program.Version, 1)
		}
		rules.Version = valueOr(s.AppVersion, rules.Version)
		return rules, rules.Validate()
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
