package clustercmd

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/duobft/duobft/client"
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
	switch ahead, quorum := mostAhead(status), len(status.Replicas)-status.Faults; {
	case ahead >= quorum:
		fmt.Fprintf(notes, "%d of %d replicas have newer rules. `duobft upgrade` puts them in force.\n", ahead, len(status.Replicas))
	case ahead > 0:
		fmt.Fprintf(notes, "%d of %d replicas have newer rules. `duobft upgrade` can put them in force once %d have.\n", ahead, len(status.Replicas), quorum)
	}
}

// mostAhead returns the size of the largest group of replicas that have one thing which is not in
// force: a newer engine, or a name or a newer version for the application.
func mostAhead(status client.Status) int {
	engine, most, byName := 0, 0, map[string]int{}
	for _, r := range status.Replicas {
		program, rules := r.Program, status.Rules
		if program.Engine > rules.Engine {
			engine++
		}
		if name := program.Application; name != "" && (rules.Application == "" || name == rules.Application && program.Version > rules.Version) {
			byName[name]++
			most = max(most, byName[name])
		}
	}
	return max(engine, most)
}
