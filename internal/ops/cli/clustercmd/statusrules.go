package clustercmd

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/ops/admin"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// told reports whether a replica has described its program. The first release does not.
func told(r client.ReplicaStatus) bool { return r.Program != client.Rules{} }

// writePrograms writes the rules in force, and a table of what each replica runs.
func writePrograms(out io.Writer, status client.Status) {
	fmt.Fprintf(out, "\nRules in force: %v.\n\n", status.Rules)
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "REPLICA\tBUILD\tNEWEST RULES\tVIEW TIMEOUT")
	for _, r := range status.Replicas {
		switch {
		case told(r):
			fmt.Fprintf(table, "%d\t%.44s\t%v\t%v\n", r.ID, r.Build, r.Program, time.Duration(r.ViewTimeoutMS)*time.Millisecond)
		case r.Reachable || r.Trouble == "too-old":
			fmt.Fprintf(table, "%d\ttoo old to say\t-\t-\n", r.ID)
		default:
			fmt.Fprintf(table, "%d\t-\t-\t-\n", r.ID)
		}
	}
	_ = table.Flush() // into memory
}

// writeProgramNotes writes what follows from the replicas' programs taken together.
func writeProgramNotes(notes io.Writer, status client.Status) {
	var migrating []int
	failed, timeouts := map[string][]int{}, map[int64]bool{}
	for _, r := range status.Replicas {
		switch {
		case !told(r):
			continue
		case r.MigrationError != "":
			failed[r.MigrationError] = append(failed[r.MigrationError], r.ID)
		case r.MigratedVersion > 0 && r.MigratedVersion < status.Rules.Version:
			migrating = append(migrating, r.ID)
		}
		timeouts[r.ViewTimeoutMS] = true
	}
	if len(migrating) > 0 {
		fmt.Fprintf(notes, "Replicas %v are migrating the records to version %d.\n", migrating, status.Rules.Version)
	}
	for _, reason := range slices.Sorted(maps.Keys(failed)) {
		fmt.Fprintf(notes, "Replicas %v say that a migration has stopped: %.300q.\nMend it in a later version of the application, and upgrade to that.\n", failed[reason], reason)
	}
	if len(timeouts) > 1 {
		fmt.Fprintln(notes, "The view timeouts differ. Give every replica the same view_timeout in its replica.toml.")
	}
	writeNamesNote(notes, status)
	writeUpgradeHint(notes, status)
}

// writeNamesNote tells of programs of different applications, which can run side by side only while the
// cluster records no name.
func writeNamesNote(notes io.Writer, status client.Status) {
	named := map[string][]int{}
	for _, r := range status.Replicas {
		if name := r.Program.Application; name != "" {
			named[name] = append(named[name], r.ID)
		}
	}
	var groups []string
	for _, name := range slices.Sorted(maps.Keys(named)) {
		groups = append(groups, fmt.Sprintf("%q on %v", name, named[name]))
	}
	if len(groups) > 1 {
		fmt.Fprintf(notes, "The replicas' programs give different names: %s. Start the right program on each.\n", strings.Join(groups, ", "))
	}
}

// writeUpgradeHint says what the upgrade command would do.
func writeUpgradeHint(notes io.Writer, status client.Status) {
	internal := func(r client.Rules) cluster.Rules {
		return cluster.Rules{Engine: r.Engine, App: r.Application, Version: r.Version}
	}
	var programs []cluster.Rules
	for _, r := range status.Replicas {
		if told(r) {
			programs = append(programs, internal(r.Program))
		}
	}
	config := &cluster.Config{Settings: cluster.Settings{Faults: status.Faults}, Rules: internal(status.Rules), Replicas: make([]cluster.Replica, len(status.Replicas))}
	switch rules, count := admin.Preview(config, programs); {
	case rules != config.InForce():
		fmt.Fprintf(notes, "%d of %d replicas have newer rules. `duobft upgrade` puts them in force: %v.\n", count, config.N(), rules)
	case count > 0:
		fmt.Fprintf(notes, "%d of %d replicas have newer rules. `duobft upgrade` can put them in force once %d have the same.\n", count, config.N(), config.Quorum())
	}
}
