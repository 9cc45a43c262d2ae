package sim

import (
	"encoding/binary"
	"testing"
	"time"
)

func TestFalseHistoriesAreCaught(t *testing.T) {
	for name, falsify := range map[string]func(x *executionChecker, first, second *Call){
		"a stale value":        func(_ *executionChecker, _, second *Call) { clear(second.Final.Result.Value[:8]) },
		"a version that falls": func(_ *executionChecker, first, _ *Call) { first.Final.Result.Value[8]++ },
		"an unknown history":   func(_ *executionChecker, _, second *Call) { second.Final.Result.Value[9]++ },
		"a lost write": func(x *executionChecker, _, second *Call) {
			clear(second.Final.Result.Value[:8])
			binary.BigEndian.PutUint64(second.Final.Result.Value[9:], x.extend(0, second.command, 0))
		},
		"an order against real time": func(_ *executionChecker, first, second *Call) {
			first.began, first.ended, second.began, second.ended = second.began, second.ended, first.began, first.ended
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := New(Options{})
			client := c.AddClient()
			first := client.Swap(0, false)
			must(t, c.RunUntil(time.Second, first.Done))
			second := client.Swap(0, false)
			must(t, c.RunUntil(time.Second, second.Done))
			must(t, c.Check())
			falsify(c.execution, first, second)
			wantViolation(t, c.Check(), "linearizability")
		})
	}
}

// A search for the order of these commands would not end.
func TestManyConcurrentCommandsAreChecked(t *testing.T) {
	c := New(Options{})
	rng := newRandom(1, "workload")
	c.Link = func(Packet) (time.Duration, bool) { return rng.span(0, 10*hop), true }
	for range 8 {
		client := c.AddClient()
		for range 25 {
			client.submit(command{op: pick(rng, opSwap, opRead, opDelete, opFail)}, false)
		}
	}
	must(t, c.RunUntil(time.Minute, func() bool { return c.execution.pending == 0 }))
	must(t, c.Check())
}
