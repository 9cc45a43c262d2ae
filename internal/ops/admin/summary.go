package admin

import (
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/sgx"
)

// staleQuote is how far from now a quote's time of checking may be without a warning. Whoever
// drafts a change chooses that time, and an old time would avoid a later revocation.
const staleQuote = 7 * 24 * time.Hour

// summary is the text that an administrator reads before signing.
type summary struct{ strings.Builder }

func (s *summary) line(format string, args ...any) { fmt.Fprintf(s, format+"\n", args...) }

// Summary says everything that the change does. It uses only the signed bytes and History, so whoever
// drafted the change cannot make it look like another.
func (c *Change) Summary(now time.Time) string {
	s, current, next := &summary{}, c.History.Current(), c.Result()
	kind := "Change"
	if c.Next == nil {
		kind = "Recovery order"
	}
	s.line("%s %s, for configuration %d of cluster %s:", kind, c.Digest(), current.Number, current.ID.Short())
	s.rules(current.InForce(), next.InForce())
	s.replicas(current, next)
	s.namedKeys("client", "admit", "revoke", current.Clients, next.Clients)
	s.observers(current.Clients, next.Clients)
	s.namedKeys("administrator", "add", "remove", current.Admins, next.Admins)
	if next.Threshold != current.Threshold || len(next.Admins) != len(current.Admins) {
		s.line("  require the signatures of %d of %d administrators, in place of %d of %d", next.Threshold, len(next.Admins), current.Threshold, len(current.Admins))
	}
	s.attestation(current.Attestation, next.Attestation)
	for _, q := range c.Quotes {
		measurement, _ := sgx.Measurement(q.Quote) // zero if the quote is malformed
		at := time.Unix(q.Time, 0).UTC()
		s.line("  with a quote for replica %d, of measurement %x, checked as of %s", q.ID, measurement, at.Format(time.RFC3339))
		if now.Sub(at).Abs() > staleQuote {
			s.line("Warning: that time is far from now, so the check may miss a revocation.")
		}
	}
	if c.Next == nil {
		s.order(current, next)
	} else {
		s.faults(current, next)
	}
	return s.String()
}

func (s *summary) rules(current, next cluster.Rules) {
	if next == current {
		return
	}
	s.line("  upgrade the rules\n    from %v\n    to   %v", current, next)
	s.line("Warning: an upgrade cannot be undone. A replica whose program lacks the new rules runs no further commands once they begin.")
	switch {
	case next.App == current.App:
	case current.App == "":
		s.line("Warning: this RECORDS the application's name as %q. From then on, a program with another name is refused.", next.App)
	case next.App == "":
		s.line("Warning: this REMOVES the application's name, %q. Any program may then run on the cluster's state.", current.App)
	default:
		s.line("Warning: this RENAMES the application from %q to %q. Programs named %[1]q will stop, and programs named %[2]q will run on the present state.", current.App, next.App)
	}
}

func (s *summary) replicas(current, next *cluster.Config) {
	for _, old := range current.Replicas {
		if next.Index(old.ID) < 0 {
			s.line("  remove replica %d at %s", old.ID, old.Address)
		}
	}
	for i, r := range next.Replicas {
		was := current.Index(r.ID)
		if was < 0 {
			s.line("  add replica %d at %s\n    identity key %s\n    USIG key     %s", r.ID, r.Address, r.Identity, next.USIG(i))
			continue
		}
		old := current.Replicas[was]
		if r.Address != old.Address {
			s.line("  move replica %d from %s to %s", r.ID, old.Address, r.Address)
		}
		if r.Identity != old.Identity {
			s.line("  give replica %d the identity key %s", r.ID, r.Identity)
		}
		// A key that an order brought in is shown too, as this party may have been told of an order that never took effect.
		if key := next.USIG(i); key != current.USIG(was) || key != old.USIG {
			s.line("  give replica %d the USIG key %s", r.ID, key)
		}
	}
	for _, r := range next.Replicas {
		if was := current.Index(r.ID); was < 0 && r.Admitted != 0 || was >= 0 && r.Admitted != current.Replicas[was].Admitted {
			s.line("  count replica %d's last readmission from Unix time %d", r.ID, r.Admitted)
		}
	}
}

func (s *summary) namedKeys(role, add, remove string, current, next []cluster.Client) {
	for _, k := range current {
		if !slices.ContainsFunc(next, sameHolder(k)) {
			s.line("  %s %s %s, with the key %s", remove, role, k.Name, k.Key)
		}
	}
	for _, k := range next {
		if !slices.ContainsFunc(current, sameHolder(k)) {
			s.line("  %s %s %s, with the key %s", add, role, k.Name, k.Key)
		}
	}
}

func sameHolder(a cluster.Client) func(cluster.Client) bool {
	return func(b cluster.Client) bool { return a.Name == b.Name && a.Key == b.Key }
}

func (s *summary) observers(current, next []cluster.Client) {
	for _, k := range next {
		i := slices.IndexFunc(current, sameHolder(k))
		switch was := i >= 0 && current[i].Observer; {
		case k.Observer && !was:
			s.line("  allow client %s to run observers, which copy the whole state and every command", k.Name)
		case was && !k.Observer:
			s.line("  forbid client %s to run observers", k.Name)
		}
	}
}

func (s *summary) attestation(current, next *cluster.Attestation) {
	switch {
	case reflect.DeepEqual(current, next):
	case next == nil:
		s.line("  stop requiring attestation")
	default:
		s.line("  require attestation: %s", PolicySummary(next))
	}
}

// PolicySummary describes an attestation policy in one line.
func PolicySummary(a *cluster.Attestation) string {
	root := "Intel's root"
	if a.Root != sgx.IntelRoot() {
		root = fmt.Sprintf("a root that is NOT Intel's (%x)", a.Root)
	}
	var measurements []string
	for _, measurement := range a.Measurements {
		measurements = append(measurements, hex.EncodeToString(measurement[:]))
	}
	return fmt.Sprintf("measurement %s; status %s; under %s; one readmission for each replica every %v",
		strings.Join(measurements, " or "), strings.Join(a.Statuses, " or "), root, time.Duration(a.Interval)*time.Second)
}

func (s *summary) order(current, next *cluster.Config) {
	last := len(next.Recoveries) - 1
	s.line("  enter view %d, and use these USIG keys from it on", next.Recoveries[last].View)
	for _, r := range current.Recoveries {
		if next.Recoveries.At(r.View).Digest != r.Digest {
			s.line("  discard the order for view %d", r.View)
		}
	}
	for _, r := range next.Recoveries[:last] {
		if current.Recoveries.At(r.View).Digest != r.Digest {
			s.line("Warning: it includes an order that this directory does not know, for view %d, with the USIG keys %v.", r.View, r.USIGs)
		}
	}
	if current.Protocol == cluster.MinBFT {
		s.line("Warning: if a replica with a new USIG lies about its last vote, a commit can be lost.")
	} else {
		s.line("Warning: if a replica with a new USIG lies about its last vote, a hybrid commit can be lost. BFT commits are kept.")
	}
}

func (s *summary) faults(current, next *cluster.Config) {
	if next.Faults != current.Faults {
		s.line("  set f to %d", next.Faults)
	}
	s.line("Afterwards N = %d and f = %d.", next.N(), next.Faults)
	if next.Faults < current.Faults {
		s.line("Warning: this lowers f from %d to %d: the cluster will tolerate fewer faulty replicas.", current.Faults, next.Faults)
	}
}

// Signatures says who has signed, and how many must.
func (c *Change) Signatures() string {
	config := c.History.Current()
	var names []string
	for _, a := range c.Approvals {
		names = append(names, clusterdir.AdminName(config, a.Key))
	}
	if len(names) == 0 {
		return fmt.Sprintf("Signatures: 0 of the %d needed.", config.Threshold)
	}
	slices.Sort(names)
	return fmt.Sprintf("Signatures: %d of the %d needed (%s).", len(names), config.Threshold, strings.Join(names, ", "))
}
