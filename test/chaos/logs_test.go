//go:build processes || variants || docker

package chaos

import (
	"strings"
	"testing"
)

// installed is what a replica logs after a state transfer. One whose state has not
// diverged fetches a snapshot only when its peers say that they have pruned the log.
const installed = "installed a snapshot"

// requireNoErrors catches a panic, and a divergence that self-repair would hide from the last digests.
func requireNoErrors(t *testing.T, who any, log string) {
	t.Helper()
	for line := range strings.Lines(log) {
		if strings.Contains(line, "level=ERROR") || strings.HasPrefix(line, "panic:") || strings.HasPrefix(line, "fatal error:") {
			t.Errorf("the log of %v has: %s", who, line)
		}
	}
}
