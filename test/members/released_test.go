//go:build released

package members

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/test/proctest"
)

// releasedCommit is the release whose replicas must be able to work with this build's.
const releasedCommit = "6cd84e28571474e822fa6e9e70186b919144a0b2"

// mixed is a cluster under load in which some replicas run the release.
type mixed struct{ *load }

func TestMixedWithTheReleasedBuild(t *testing.T) {
	r := newRig(t)
	released := proctest.BuildCommit(t, releasedCommit)
	r.builds = map[int]string{0: released, 2: released, 4: released}
	proctest.Command{Build: released, Args: []string{
		"init", "--dir", r.dir, "--hosts", strings.Join(r.addresses[:4], ","), "--checkpoint-bytes", "4096", "--view-timeout", "500ms",
	}}.Run(t).OK(t)
	r.start(0, 1, 2, 3)
	m, start := mixed{r.load()}, time.Now()

	// These make a snapshot several chunks long.
	ballast := strings.Repeat("x", 1<<20)
	for i := range 3 {
		m.as(released, ballast, "put", "ballast"+strconv.Itoa(i)).OK(t)
	}
	for _, step := range []struct {
		name string
		run  func()
	}{
		{"a view change onto each build", m.changeViews},
		{"a snapshot from the release", func() { m.transfer(1, 3) }},
		{"a snapshot to the release", func() { m.transfer(0, 2) }},
		{"a released member replaced", func() { m.replace(0, 5, released) }},
		{"a current member replaced", func() { m.replace(1, 4, current) }},
	} {
		step.run()
		m.progress()
		t.Logf("%4.1f s: %s", time.Since(start).Seconds(), step.name)
	}
	m.finish()
	for _, build := range []string{released, current} {
		m.as(build, "", "get", "ballast0").Prints(t, ballast)
	}
	m.killSound(2, 3, 4, 5)
}

// as runs a client command with one of the builds.
func (m mixed) as(build, stdin string, args ...string) proctest.Result {
	m.t.Helper()
	return proctest.Command{Build: build, Stdin: stdin, Args: append(args, "--dir", m.path("client"), "--timeout", "1m")}.Run(m.t)
}

// killSound kills replicas, which must not have crashed, nor logged anything unsound.
func (m mixed) killSound(ids ...int) {
	m.t.Helper()
	for _, id := range ids {
		p := m.replicas[id]
		select {
		case <-p.Done():
			m.t.Fatalf("replica %d has exited:\n%s", id, p.Log())
		default:
		}
		if p.Kill(); unsound(p.Log()) {
			m.t.Fatalf("replica %d logged an error:\n%s", id, p.Log())
		}
	}
}

// unsound finds an error, such as a divergence that was then repaired, or a message that one build could not read.
func unsound(log string) bool {
	return strings.Contains(log, "level=ERROR") || strings.Contains(log, "malformed message")
}

// primary waits for one that f+1 replicas agree on, other than the one that is down.
func (m mixed) primary(down int) (id int) {
	m.t.Helper()
	proctest.Eventually(m.t, "a primary", func() bool {
		primary := m.status().Primary
		if primary != nil {
			id = *primary
		}
		return primary != nil && id != down
	})
	return id
}

// changeViews kills primaries until each build has taken over from one. With a replica
// down, the new view needs the reports and votes of both builds.
func (m mixed) changeViews() {
	tookOver := map[string]bool{}
	for round := 0; len(tookOver) < 2; round++ {
		// A busy machine can make a view fail, so that the next is of the same build.
		if round == 20 {
			m.t.Fatalf("only %q ever took over", slices.Collect(maps.Keys(tookOver)))
		}
		old := m.primary(-1)
		m.killSound(old)
		next := m.primary(old)
		if m.progress(); m.primary(old) == next {
			tookOver[m.builds[next]] = true
		}
		m.start(old)
		m.expect(1, 0, 1, 2, 3)
	}
}

// transfer keeps a replica away until it needs a snapshot. Its twin, which runs the same
// build, is down while it comes back, so only the other build can serve it.
func (m mixed) transfer(id, twin int) {
	for absence := uint64(40); ; absence *= 2 {
		if absence > 640 {
			m.t.Fatalf("replica %d never needed a snapshot", id)
		}
		m.killSound(id)
		goal := m.height() + absence
		proctest.Eventually(m.t, "the others to go on without it", func() bool {
			return !slices.ContainsFunc(m.status().Replicas, func(r proctest.ReplicaStatus) bool { return r.ID != id && r.FinalHeight < goal })
		})
		m.killSound(twin)
		m.start(id)
		proctest.Eventually(m.t, "the replica to catch up", func() bool { return m.status().Replicas[id].FinalHeight >= goal })
		m.progress()
		installed := strings.Contains(m.replicas[id].Log(), "installed a snapshot")
		m.start(twin)
		if m.expect(1, 0, 1, 2, 3); installed {
			return
		}
	}
}

// height is the highest final height among the replicas.
func (m mixed) height() (height uint64) {
	proctest.Eventually(m.t, "a replica to tell its height", func() bool {
		for _, r := range m.status().Replicas {
			height = max(height, r.FinalHeight)
		}
		return height > 0
	})
	return height
}

// replace has an administrator who uses one of the builds put a new replica in place of an old one.
func (m mixed) replace(old, id int, build string) {
	ids := []int{id}
	for _, r := range m.status().Replicas {
		if r.ID != old {
			ids = append(ids, r.ID)
		}
	}
	m.administer(build, "member", "replace", strconv.Itoa(old), m.joiner(id, m.addresses[id])).OK(m.t)
	m.replicas[old].WaitFor(m.t, "may be stopped")
	m.killSound(old)
	m.expect(1, slices.Sorted(slices.Values(ids))...)
}

// administer has an administrator who uses one of the builds send a change.
func (m mixed) administer(build string, args ...string) (result proctest.Result) {
	m.t.Helper()
	proctest.Eventually(m.t, "the change to be sent", func() bool {
		result = m.as(build, "", append(args, "--admin", m.path("admin"))...)
		// On a busy machine, the replicas may answer its check too late.
		return result.Code == 0 || !strings.Contains(result.Stderr, "Nothing was sent")
	})
	return result
}
