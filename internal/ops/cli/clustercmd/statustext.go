package clustercmd

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/duobft/duobft/client"
)

func answered(status client.Status) (count int) {
	for _, r := range status.Replicas {
		if r.Reachable {
			count++
		}
	}
	return count
}

func statusText(status client.Status) string {
	var text, notes strings.Builder
	fmt.Fprintf(&text, "%s\n%s %d of %d replicas answered; f = %d in configuration %d.\n\n",
		marginText(status), primaryText(status), answered(status), len(status.Replicas), status.Faults, status.Configuration)
	dispute := disputeText(status)
	notes.WriteString(dispute)
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "REPLICA\tADDRESS\tHEALTH\tROLE\tVIEW\tHYBRID\tFINAL\tLAG\tSTATE")
	for _, r := range status.Replicas {
		fmt.Fprintf(table, "%d\t%s\t%s\t", r.ID, r.Address, cmp.Or(strings.ToUpper(r.Trouble), "ok"))
		if r.Reachable {
			fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%d\t%.16s\n", role(status, r), r.View, r.HybridHeight, r.FinalHeight, r.Lag, r.StateDigest)
		} else {
			fmt.Fprintln(table, "-\t-\t-\t-\t-\t-")
		}
		writeNotes(&notes, r, status.Faults, dispute != "")
	}
	_ = table.Flush() // into memory
	writePrograms(&text, status)
	writeProgramNotes(&notes, status)
	if notes.Len() > 0 {
		text.WriteString("\n" + notes.String())
	}
	return text.String()
}

func marginText(status client.Status) string {
	out := fmt.Sprintf("%d of %d replicas down or in trouble", status.Faults-status.Margin, len(status.Replicas))
	spare := fmt.Sprintf("the cluster can take %d more failures.", status.Margin)
	if status.Margin == 1 {
		spare = "the cluster can take 1 more failure."
	}
	switch {
	case status.Margin < 0:
		return "FAILING: " + out + ", more than the cluster tolerates. It may be unable to commit or to change view."
	case status.Faults == 0:
		return "Healthy, but with f = 0 the cluster can take no failure."
	case status.Margin == 0:
		return "AT RISK: " + out + "; the cluster can take no more failures."
	case status.Margin < status.Faults:
		return "DEGRADED: " + out + "; " + spare
	}
	return "Healthy: " + spare
}

func primaryText(status client.Status) string {
	for _, r := range status.Replicas {
		switch {
		case status.Primary == nil || *status.Primary != r.ID:
		case !r.Reachable:
			return fmt.Sprintf("Replica %d is primary, but does not answer.", r.ID)
		default:
			return fmt.Sprintf("Replica %d is primary.", r.ID)
		}
	}
	if answered(status) <= status.Faults {
		return "The primary is unknown."
	}
	return "No primary is agreed on: the view is changing."
}

func role(status client.Status, r client.ReplicaStatus) string {
	switch {
	case r.ChangingView:
		return "changing view"
	case status.Primary == nil:
		return "-"
	case *status.Primary == r.ID:
		return "primary"
	}
	return "backup"
}

// disputeText is empty unless more than f replicas wait for a repair. None of them signs the checkpoint
// that it would start from.
func disputeText(status client.Status) string {
	var waiting []int
	var states []string
	holders := map[string][]int{}
	for _, r := range status.Replicas {
		if r.Repairing && !r.Transferring {
			state := fmt.Sprintf("%.16s at height %d", r.StateDigest, r.FinalHeight)
			if holders[state] == nil {
				states = append(states, state)
			}
			waiting, holders[state] = append(waiting, r.ID), append(holders[state], r.ID)
		}
	}
	if len(waiting) <= status.Faults {
		return ""
	}
	text := fmt.Sprintf("The replicas disagree in groups, and will not repair themselves. Replicas %v give no answers.\n", waiting)
	for _, state := range states {
		if group := holders[state]; len(group) > 1 && len(states) > 1 {
			text += fmt.Sprintf("  Replicas %v share the state %s.\n", group, state)
		}
	}
	return text + "Decide which group ran the wrong program, and stop ALL of its replicas. Wait until the others are ok.\n" +
		"Then start the stopped ones with the right program, ONE at a time, each once the last is ok.\n" +
		"See \"If replicas disagree\" in docs/upgrading.md.\n"
}

// writeNotes writes the notes on one replica. In a dispute, disputeText speaks for those that are repairing.
func writeNotes(notes *strings.Builder, r client.ReplicaStatus, faults int, dispute bool) {
	note := func(applies bool, format string, args ...any) {
		if applies {
			fmt.Fprintf(notes, "Replica %d%s\n", r.ID, fmt.Sprintf(format, args...))
		}
	}
	note(!r.Reachable && r.Trouble != "too-old", ": %.300q", r.Error)
	note(r.Trouble == "too-old", "'s build is too old for the rules in force. It goes on once it is restarted with a newer one.")
	if !dispute || !r.Repairing {
		note(r.Repairing, "'s state differs from the quorum's; it gives no answers until it has fetched theirs. See its log.")
		note(r.Divergences > 0, " has differed from the quorum since it started (divergences: %d). Check its program before you change any other replica.", r.Divergences)
	}
	note(r.Transferring, " is fetching a snapshot.")
	note(r.USIGLost, " has no USIG with its listed key, so it cannot lead or help to change view. See its log, and `duobft member rotate`.")
	note(r.USIGDown, "'s USIG does not answer it. Start its duobft-usig.")
	note(r.Trouble == "usig-broken", "'s USIG is proved broken. Treat that replica as hostile, and replace it.")
	note(r.Trouble == "other-state" && r.DifferingPeers <= faults, " shows another state than f+1 replicas do at the same height. Check its program.\n"+
		"It repairs itself once it notices. Builds of the first release notice only at a checkpoint.")
	note(r.Trouble == "other-state" && r.DifferingPeers > faults, "'s state differs from that of %d peers. It is repaired only if f+1 of them agree.\n"+
		"Check that every replica runs the same deterministic application.", r.DifferingPeers)
	note(r.Trouble == "behind", " is %d blocks behind. If that does not shrink, check its disk and network.", r.Lag)
	note(r.Trouble == "other-view", " is not in the view that the others are in. If that lasts, check its network.")
	note(len(r.BrokenUSIGs) > 0, " holds evidence that the USIGs of replicas %v are broken.", r.BrokenUSIGs)
}
