package sim

import (
	"testing"
	"time"

	"github.com/duobft/duobft/internal/cluster"
)

// At N = 2f+1, f Byzantine replicas can time out view after view together with
// some correct ones, while hiding from the rest that they have moved.
func TestMinBFTReplicaIsNotLeftViewsBehind(t *testing.T) {
	const byzantine, ahead, laggard = 0, 1, 2
	c := New(Options{Replicas: 3, Settings: cluster.Settings{Protocol: cluster.MinBFT}, Byzantine: []int{byzantine}})
	cutOff := true
	c.Link = func(p Packet) (time.Duration, bool) {
		kind, _ := classify(p.Message)
		switch {
		case p.From == byzantine:
			return time.Millisecond, p.To == ahead && kind&(heartbeats|reports) != 0
		case p.From == laggard && p.To == ahead, p.From == ahead && p.To == laggard:
			return time.Millisecond, !cutOff
		}
		return time.Millisecond, true
	}
	call := c.AddClient().Swap(0, false)
	must(t, c.RunUntil(time.Hour, func() bool { return c.Info(ahead).Chains[0].View == 4 }))
	cutOff = false
	must(t, c.RunUntil(time.Second, func() bool { return c.Info(laggard).Chains[0].View == 4 }))
	must(t, c.RunUntil(time.Second, call.Done))
}
