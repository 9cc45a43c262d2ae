package sim

import (
	"testing"
	"time"

	"github.com/duobft/duobft/internal/consensus"
)

func TestPatientCommandsCostLinearMessagesAndStillBecomeFinal(t *testing.T) {
	const n, commands = 7, 50
	c, client := settle(t, Options{Replicas: n})
	c.patience = 1
	messages := 0
	c.Link = func(p Packet) (time.Duration, bool) {
		if kind, _ := classify(p.Message); kind&normalCase != 0 {
			messages++
		}
		return hop, true
	}
	var calls []*Call
	for range commands {
		call := client.Swap(0, true)
		must(t, c.RunUntil(3*hop+1, func() bool { return call.Early != nil }))
		calls = append(calls, call)
	}
	if want := commands * 2 * (n - 1); messages != want {
		t.Errorf("%d messages, want a proposal and a vote for each backup and block: %d", messages, want)
	}
	must(t, c.RunFor(20*hop))
	if final := c.Info(n - 1).FinalHeight; final != commands {
		t.Errorf("soon after the last command, %d of %d blocks are final", final, commands)
	}
	must(t, c.RunUntil(time.Second/4, allDone(calls)))

	// Whoever waits for finality is not kept waiting by those who do not.
	client.Swap(0, true)
	must(t, c.RunFor(3*hop))
	must(t, c.RunUntil(5*hop+1, client.Swap(0, false).Done))
	if c.Count(consensus.ViewRequested) > 0 {
		t.Error("the primary was blamed")
	}
}
