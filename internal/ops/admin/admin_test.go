package admin

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func address(id int) string { return fmt.Sprint("127.0.0.1:", 1+id) }

// dealt makes a cluster's directory. Nothing here dials its addresses.
func dealt(t *testing.T, n, faults int) (string, *membership.History) {
	dir, plan := t.TempDir(), clusterdir.Plan{Settings: cluster.Settings{Faults: faults}}
	for id := range n {
		plan.Addresses = append(plan.Addresses, address(id))
	}
	return dir, membership.NewHistory(must(clusterdir.Init(dir, plan)))
}

func stranger(id int) clusterdir.Description {
	return clusterdir.Description{Replica: cluster.Replica{ID: id, Address: address(id), Identity: public(crypt.NewSeed()), USIG: public(crypt.NewSeed())}}
}

// enact has the first f+1 replicas hand over to what a draft proposes.
func enact(t *testing.T, dir string, d *Draft) *membership.History {
	current, handover := d.history.Current(), &membership.Handover{Next: must(d.Change(time.Now())).Next}
	for i, member := range current.Replicas[:current.Witnesses()] {
		seed, _ := must(clusterdir.LoadReplica(clusterdir.ReplicaDir(dir, member.ID))).Identity(current)
		handover.Shares = append(handover.Shares, wire.Share{Replica: i, Signature: crypt.NewSigner(seed).Sign(handover.Link().Text(current.ID))})
	}
	history, err := d.history.With(handover.Encode(), crypt.NewVerifier())
	check(t, err)
	return history
}

func TestFaultsFollowTheSizeUnlessSetLower(t *testing.T) {
	for _, c := range []struct{ n, faults, size, want int }{{4, 1, 7, 2}, {7, 2, 6, 1}, {7, 1, 10, 1}, {7, 1, 3, 0}, {1, 0, 4, 1}} {
		_, history := dealt(t, c.n, c.faults)
		d := NewDraft(history)
		for id := c.n; id < c.size; id++ {
			check(t, d.Add(stranger(id)))
		}
		for id := c.size; id < c.n; id++ {
			check(t, d.Remove(id))
		}
		change := must(d.Change(time.Now()))
		if words := change.Summary(time.Now()); change.Next.Faults != c.want || strings.Contains(words, "lowers f") != (c.want < c.faults) {
			t.Errorf("%+v:\n%s", c, words)
		}
	}
}

func TestMistakenDraftsAreRefused(t *testing.T) {
	dir, first := dealt(t, 5, 1)
	d := NewDraft(first)
	check(t, d.Remove(4))
	history := enact(t, dir, d)
	member, former := clusterdir.Description{Replica: first.Current().Replicas[0]}, clusterdir.Description{Replica: first.Current().Replicas[4]}
	former.Replica.ID = 9
	for phrase, edit := range map[string]func(*Draft) error{
		"replica 1 already":       func(d *Draft) error { return d.Add(stranger(1)) },
		"earlier member":          func(d *Draft) error { return d.Add(stranger(4)) },
		"with --id 5":             func(d *Draft) error { return d.Replace(0, stranger(4)) },
		"was retired":             func(d *Draft) error { return d.Add(former) },
		"needs its own":           func(d *Draft) error { return d.Replace(0, member) },
		"not a member":            func(d *Draft) error { return d.Remove(4) },
		"change nothing":          func(d *Draft) error { return d.Rotate(member) },
		"both have the address":   func(d *Draft) error { return d.Move(0, address(1)) },
		"too few for faults":      func(d *Draft) error { d.SetFaults(2); return nil },
		"there are 0 clients":     func(d *Draft) error { d.Next.Clients = nil; return nil },
		"leaves no administrator": func(d *Draft) error { d.Next.Admins, d.Next.Threshold = nil, 0; return nil },
	} {
		d := NewDraft(history)
		err := edit(d)
		if err == nil {
			_, err = d.Change(time.Now())
		}
		if !errors.Is(err, usage.Err) || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got %v, want a mistake that says %q", err, phrase)
		}
	}
}

func TestObserversAreAllowedAndForbiddenInPlainWords(t *testing.T) {
	dir, history := dealt(t, 1, 0)
	d := NewDraft(history)
	d.AddKey(clusterdir.Description{Role: clusterdir.RoleClient, Holder: cluster.Client{Name: "auditor", Key: public(crypt.Seed{1}), Observer: true}})
	check(t, d.SetObserver("client", false))
	words := must(d.Change(time.Now())).Summary(time.Now())
	for phrase, want := range map[string]bool{
		"admit client auditor": true, "allow client auditor to run observers": true, "forbid client client to run observers": true,
		"revoke": false, "admit client client": false, "duobft-observer": false,
	} {
		if strings.Contains(words, phrase) != want {
			t.Errorf("%q should be there: %v\n%s", phrase, want, words)
		}
	}
	history = enact(t, dir, d)
	if got := history.Current().Observers(); len(got) != 1 || got[0] != "auditor" {
		t.Errorf("the observers are %v", got)
	}
	if err := NewDraft(history).SetObserver("nobody", true); !errors.Is(err, usage.Err) {
		t.Errorf("an unknown client: %v", err)
	}

	old := must(clusterdir.Init(t.TempDir(), clusterdir.Plan{Rules: cluster.FirstRules, Addresses: []string{address(0)}}))
	d = NewDraft(membership.NewHistory(old))
	check(t, d.SetObserver("client", true))
	if _, err := d.Change(time.Now()); !errors.Is(err, usage.Err) || !strings.Contains(err.Error(), "duobft upgrade") {
		t.Errorf("under the first engine: %v", err)
	}
}

func TestSummaryLeavesNothingOut(t *testing.T) {
	_, history := dealt(t, 4, 1)
	key := public(crypt.NewSeed())
	for phrase, edit := range map[string]func(*cluster.Config){
		"give replica 1 the identity key " + key.String(): func(c *cluster.Config) { c.Replicas[1].Identity = key },
		"give replica 2 the USIG key " + key.String():     func(c *cluster.Config) { c.Replicas[2].USIG = key },
		"move replica 3":                                        func(c *cluster.Config) { c.Replicas[3].Address = address(9) },
		"replica 0's last readmission":                          func(c *cluster.Config) { c.Replicas[0].Admitted = 1 << 40 },
		"admit client client, with the key " + key.String():     func(c *cluster.Config) { c.Clients[0].Key = key },
		"add administrator admin, with the key " + key.String(): func(c *cluster.Config) { c.Admins[0].Key = key },
		"lowers f from 1 to 0":                                  func(c *cluster.Config) { c.Faults = 0 },
		"NOT Intel's":                                           func(c *cluster.Config) { c.Attestation = &cluster.Attestation{} },
	} {
		next := history.Current().Draft(membership.Now)
		edit(next)
		if words := (&Change{membership.NewChange(history.Current(), next), history}).Summary(time.Now()); !strings.Contains(words, phrase) {
			t.Errorf("%q is not in:\n%s", phrase, words)
		}
	}
}

func TestHistoryIsStoredAndChecked(t *testing.T) {
	dir, first := dealt(t, 6, 1)
	history := first
	for _, id := range []int{5, 4} {
		d := NewDraft(history)
		check(t, d.Remove(id))
		history = enact(t, dir, d)
	}
	user, replica := clusterdir.ClientDir(dir), clusterdir.ReplicaDir(dir, 0)
	check(t, remember(user, first, history))
	check(t, remember(replica, first, history))
	if must(clusterdir.LoadHistory(replica)).Epoch() != first.Epoch() {
		t.Error("a replica was moved on behind its back")
	}
	if joined := must(clusterdir.Join(replica, must(clusterdir.LoadSource(user)))); joined.Current().Fingerprint() != history.Current().Fingerprint() {
		t.Errorf("joined at %v", joined.Epoch())
	}
	current, leavers, gone, err := clusterdir.SortOut(must(clusterdir.ReplicaDirs(dir)))
	if got := fmt.Sprint(len(current), leavers, gone, err); got != fmt.Sprintf("4 [%s] [%s] <nil>", clusterdir.ReplicaDir(dir, 4), clusterdir.ReplicaDir(dir, 5)) {
		t.Errorf("sorted out as %s", got)
	}

	// With a gap, a client goes back and a replica refuses to.
	users, replicas := must(filepath.Glob(user+"/history/*")), must(filepath.Glob(replica+"/data/history/*"))
	check(t, errors.Join(os.Remove(users[0]), os.Remove(replicas[0])))
	if _, err := clusterdir.LoadHistory(replica); !errors.Is(err, clusterdir.ErrInvalid) || must(clusterdir.LoadHistory(user)).Epoch() != first.Epoch() {
		t.Errorf("with a gap: %v", err)
	}
	check(t, os.WriteFile(users[0], []byte("damage"), 0o600))
	if _, err := clusterdir.LoadHistory(user); !errors.Is(err, clusterdir.ErrInvalid) || !strings.Contains(err.Error(), users[0]) {
		t.Errorf("with damage: %v", err)
	}
}

func TestRecoveryViewDistrustsOnlyFClaims(t *testing.T) {
	_, history := dealt(t, 4, 1)
	for want, claims := range map[uint64]map[int]uint64{
		100_009:         {0: 3, 1: 9, 2: 4, 3: 3},
		100_004:         {0: 3, 1: 1<<64 - 1, 2: 4, 3: 3},
		100_001:         {1: 0, 2: 0, 3: 0}, // replica 0 would lead view 100,000
		1<<40 + 100_000: {0: 3, 1: 1 << 40, 2: 1 << 40, 3: 3},
		0:               {0: 3, 1: 3},
	} {
		if got, err := recoveryView(history.Current(), claims); got != want || (err != nil) != (want == 0) {
			t.Errorf("%v gave view %d (%v), want %d", claims, got, err, want)
		}
	}
}
