package client

import (
	"slices"
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func fourMembers() *cluster.Config {
	return &cluster.Config{Settings: cluster.Settings{Faults: 1}, Replicas: []cluster.Replica{{ID: 0}, {ID: 5}, {ID: 6}, {ID: 7}}}
}

// healthyStatus has replica 5 leading view 1.
func healthyStatus() Status {
	s := Status{Faults: 1}
	for _, member := range fourMembers().Replicas {
		s.Replicas = append(s.Replicas, ReplicaStatus{ID: member.ID, Reachable: true, View: 1, FinalHeight: 5000, StateDigest: "aa"})
	}
	return s
}

func TestOneReportAffectsOnlyItsOwnRow(t *testing.T) {
	for _, c := range []struct {
		trouble string
		claim   func(*ReplicaStatus)
	}{
		{"", func(r *ReplicaStatus) { r.FinalHeight, r.Primary = 1<<63, true }},
		{"", func(r *ReplicaStatus) { r.FinalHeight, r.StateDigest = 4001, "bb" }},
		{"behind", func(r *ReplicaStatus) { r.FinalHeight = 4000 }},
		{"other-view", func(r *ReplicaStatus) { r.View, r.Primary = 1<<63, true }},
		{"other-view", func(r *ReplicaStatus) { r.View = 0 }},
		{"other-view", func(r *ReplicaStatus) { r.ChangingView = true }},
		{"other-state", func(r *ReplicaStatus) { r.StateDigest = "bb" }},
		{"other-state", func(r *ReplicaStatus) { r.DifferingPeers = 2 }},
		{"", func(r *ReplicaStatus) { r.DifferingPeers = 1 }},
		{"usig-down", func(r *ReplicaStatus) { r.USIGDown = true }},
		{"usig-lost", func(r *ReplicaStatus) { r.USIGLost = true }},
		{"repairing", func(r *ReplicaStatus) { r.Repairing, r.Transferring = true, true }},
		{"transferring", func(r *ReplicaStatus) { r.Transferring = true }},
		{"unreachable", func(r *ReplicaStatus) { *r = ReplicaStatus{ID: r.ID} }},
	} {
		for odd := range 4 {
			s := healthyStatus()
			c.claim(&s.Replicas[odd])
			s.assess(fourMembers())
			spoiled := slices.ContainsFunc(s.Replicas, func(r ReplicaStatus) bool { return r.ID != s.Replicas[odd].ID && (r.Trouble != "" || r.Lag > 0) })
			if spoiled || s.Replicas[odd].Trouble != c.trouble || s.Primary == nil || *s.Primary != 5 || s.Margin != 1-min(len(c.trouble), 1) {
				t.Errorf("want %q at place %d: %+v", c.trouble, odd, s)
			}
		}
	}
}

func TestOneReplicaAloneNamesNoPrimary(t *testing.T) {
	s := healthyStatus()
	for i := range 3 {
		s.Replicas[i].Reachable = false
	}
	if s.assess(fourMembers()); s.Primary != nil || s.Margin != -2 {
		t.Errorf("%+v", s)
	}
}

func TestEvidenceCountsAgainstTheAccusedIfItHolds(t *testing.T) {
	config, key := fourMembers(), crypt.NewSigner(crypt.Seed{1})
	config.Replicas[2].USIG = key.Public()
	attest := func(digest crypt.Digest) usig.Statement {
		s := usig.Statement{Lane: usig.VoteLane(0), Position: usig.Position{Height: 1}, Digest: digest}
		s.Signature = key.Sign(s.Claim(config.ID, key.Public()).Message)
		return s
	}
	a, b := attest(crypt.Digest{1}), attest(crypt.Digest{2})
	if ids := provenBroken(config, []*wire.Evidence{{Replica: 1, A: a, B: b}, {Replica: 2, A: a, B: b}, {Replica: 2, A: b, B: a}, {Replica: 4}}); !slices.Equal(ids, []int{6}) {
		t.Errorf("the evidence convicts %v", ids)
	}
	s := healthyStatus()
	s.Replicas[0].BrokenUSIGs = []int{6}
	if s.assess(fourMembers()); s.Replicas[0].Trouble != "" || s.Replicas[2].Trouble != "usig-broken" || s.Margin != 0 {
		t.Errorf("%+v", s)
	}
}
