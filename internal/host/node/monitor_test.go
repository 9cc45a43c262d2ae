package node

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

var fourReplicas = &cluster.Config{Settings: cluster.Settings{Faults: 1, Chains: 1, Protocol: cluster.DuoBFT}, Replicas: make([]cluster.Replica, 4)}

func healthyVitals() *replica.Vitals {
	return &replica.Vitals{Info: wire.Info{Details: &wire.Details{Differing: 1}}, Heard: []bool{false, true, true, false}}
}

// wantReason requires an error with those words, or with none, no error.
func wantReason(t *testing.T, err error, words string) {
	t.Helper()
	if (err == nil) != (words == "") || err != nil && !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %q", err, words)
	}
}

func TestUnreadyIsStillAlive(t *testing.T) {
	for reason, spoil := range map[string]func(*replica.Vitals){
		"":                   func(v *replica.Vitals) { v.Frontier = farBlocks - 1 },
		"is behind":          func(v *replica.Vitals) { v.Frontier = farBlocks },
		"hears 1 of its 3":   func(v *replica.Vitals) { v.Heard[1] = false },
		"being repaired":     func(v *replica.Vitals) { v.Repairing, v.Transferring = true, true },
		"`duobft status`":    func(v *replica.Vitals) { v.Repairing = true },
		"that of 2 peers":    func(v *replica.Vitals) { v.Details.Differing = 2 },
		"fetching its state": func(v *replica.Vitals) { v.Transferring = true },
		"key in force":       func(v *replica.Vitals) { v.USIGLost = true },
		"does not answer":    func(v *replica.Vitals) { v.USIGDown = true },
	} {
		m, v := newMonitor(0, cluster.FirstRules), healthyVitals()
		wantReason(t, m.ready(), "starting")
		spoil(v)
		m.publish(fourReplicas, true, v)
		wantReason(t, m.ready(), reason)
		wantReason(t, m.live(), "")
	}
}

func TestSmallLagCountsOnlyIfItIsOld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMonitor(0, cluster.FirstRules)
		later := func(final, frontier uint64) error {
			time.Sleep(farTime)
			v := healthyVitals()
			v.FinalHeight, v.Frontier = final, frontier
			m.publish(fourReplicas, true, v)
			return m.ready()
		}
		wantReason(t, later(5, 10), "")
		wantReason(t, later(10, 20), "")
		wantReason(t, later(19, 20), "is behind")
		wantReason(t, later(20, 20), "")
	})
}

func TestStuckLoopOrDiskEndsLiveness(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMonitor(0, cluster.FirstRules)
		turn := func() { m.publish(fourReplicas, true, healthyVitals()) }
		turn()
		time.Sleep(unreadyAfter)
		wantReason(t, m.ready(), "loop has not turned in 5s")
		wantReason(t, m.live(), "")
		time.Sleep(deadAfter)
		wantReason(t, m.live(), "loop has not turned")
		must(t, m.timeSync(func() error {
			time.Sleep(deadAfter)
			turn()
			wantReason(t, m.live(), "the disk has not finished a sync in 1m0s")
			return nil
		})())
		wantReason(t, m.live(), "")
		wantReason(t, m.ready(), "")
	})
}

func TestCommitsAreTimedOnceAtEachLevel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, took := newInstruments(), map[string][]float64{}
		m.hybrid = prometheus.ObserverFunc(func(s float64) { took["hybrid"] = append(took["hybrid"], s) })
		m.bft = prometheus.ObserverFunc(func(s float64) { took["bft"] = append(took["bft"], s) })
		observe := m.observer(fourReplicas)
		a, b, rival := wire.Ref{Height: 1}, wire.Ref{Height: 2}, wire.Ref{View: 1, Height: 2}
		for _, e := range []replica.Event{
			{Kind: consensus.Accepted, Block: a}, {Kind: replica.HybridCommit, Block: a}, {Kind: consensus.Accepted, Block: b},
			{Kind: replica.FinalCommit, Block: a}, {Kind: replica.HybridCommit, Block: rival}, {Kind: replica.FinalCommit, Block: b},
		} {
			observe(e)
			time.Sleep(time.Second)
		}
		if !slices.Equal(took["hybrid"], []float64{1, 3}) || !slices.Equal(took["bft"], []float64{3, 3}) {
			t.Errorf("timed %v", took)
		}
	})
}

func TestObserverAllocatesNothing(t *testing.T) {
	observe, block := newInstruments().observer(fourReplicas), wire.Ref{}
	if allocations := testing.AllocsPerRun(1000, func() {
		block.Height++
		for _, kind := range []replica.EventKind{consensus.Accepted, consensus.Voted, replica.HybridCommit, replica.FinalCommit, replica.Refused} {
			observe(replica.Event{Kind: kind, Block: block})
		}
	}); allocations > 0 {
		t.Errorf("%v allocations for a block", allocations)
	}
}
