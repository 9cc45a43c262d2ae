package proctest

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/localhost"
)

// Ready is what a replica logs once it listens.
const Ready = "msg=listening"

// logTail is how much of each replica's log a failed test shows.
const logTail = 4 << 10

// Cluster is a directory made by `duobft init`, and the processes that serve it.
// Its methods are for the test's own goroutine.
type Cluster struct {
	Dir   string
	Ports *localhost.Ports
	// Replicas holds the latest process of each replica, or nil before its first start.
	Replicas []*Process
	// ServeFlags holds further flags for the `duobft serve` of some replicas.
	ServeFlags map[int][]string
	t          testing.TB
}

// Status is the output of `duobft status --json`, declared apart from the product's so that a renamed field fails a test.
type Status struct {
	Configuration uint64          `json:"configuration"`
	Faults        int             `json:"faults"`
	Rules         Rules           `json:"rules"`
	Primary       *int            `json:"primary"`
	Replicas      []ReplicaStatus `json:"replicas"`
}

// Rules are those in force, or the newest that a replica's program has.
type Rules struct {
	Engine      int    `json:"engine"`
	Application string `json:"application"`
	Version     int    `json:"version"`
}

// ReplicaStatus is one replica's part of Status.
type ReplicaStatus struct {
	ID           int    `json:"id"`
	Reachable    bool   `json:"reachable"`
	Primary      bool   `json:"primary"`
	View         uint64 `json:"view"`
	HybridHeight uint64 `json:"hybrid_height"`
	FinalHeight  uint64 `json:"final_height"`
	StateDigest  string `json:"state_digest"`
	BrokenUSIGs  []int  `json:"broken_usigs"`
	USIGLost     bool   `json:"usig_lost"`
	USIGDown     bool   `json:"usig_down"`
	Program      Rules  `json:"program"`
	Trouble      string `json:"trouble"`
}

// Reserve holds n consecutive free ports until the test ends.
func Reserve(t testing.TB, n int) *localhost.Ports {
	t.Helper()
	ports, err := localhost.Reserve(n)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(ports.Release)
	return ports
}

// Init makes a cluster of n replicas, with further flags for `duobft init`, and starts none of them.
func Init(t testing.TB, n int, flags ...string) *Cluster {
	t.Helper()
	c := &Cluster{Dir: filepath.Join(t.TempDir(), "cluster"), Ports: Reserve(t, n), Replicas: make([]*Process, n), ServeFlags: map[int][]string{}, t: t}
	args := []string{"init", "--dir", c.Dir, "--replicas", strconv.Itoa(n), "--base-port", strconv.Itoa(c.Ports.Base)}
	Run(t, append(args, flags...)...).OK(t)
	t.Cleanup(func() {
		for id, p := range c.Replicas {
			if p != nil && t.Failed() {
				log := p.Log()
				t.Logf("the end of replica %d's log:\n%s", id, log[max(len(log)-logTail, 0):])
			}
		}
	})
	return c
}

// Start is Init, and then starts every replica.
func Start(t testing.TB, n int, flags ...string) *Cluster {
	t.Helper()
	c := Init(t, n, flags...)
	c.Start(c.All()...)
	return c
}

// All lists the ids of the replicas.
func (c *Cluster) All() []int {
	ids := make([]int, len(c.Replicas))
	for id := range ids {
		ids[id] = id
	}
	return ids
}

// ReplicaDir is a replica's directory.
func (c *Cluster) ReplicaDir(id int) string { return clusterdir.ReplicaDir(c.Dir, id) }

// ClientDir is the first client's directory.
func (c *Cluster) ClientDir() string { return clusterdir.ClientDir(c.Dir) }

// Start starts or restarts replicas, and waits until they listen.
func (c *Cluster) Start(ids ...int) {
	c.t.Helper()
	for _, id := range ids {
		c.Replicas[id] = Command{Args: append([]string{"serve", "--dir", c.ReplicaDir(id)}, c.ServeFlags[id]...)}.Start(c.t)
	}
	for _, id := range ids {
		c.Replicas[id].WaitFor(c.t, Ready)
	}
}

// Signal sends a signal to replicas, and does not wait.
func (c *Cluster) Signal(signal os.Signal, ids ...int) {
	for _, id := range ids {
		c.Replicas[id].Signal(signal)
	}
}

// Kill sends SIGKILL to all of these replicas, and then waits until they are gone.
func (c *Cluster) Kill(ids ...int) {
	c.Signal(os.Kill, ids...)
	for _, id := range ids {
		c.Replicas[id].Wait()
	}
}

// Stop sends SIGTERM to replicas, and requires a clean exit.
func (c *Cluster) Stop(ids ...int) {
	c.t.Helper()
	c.Signal(syscall.SIGTERM, ids...)
	for _, id := range ids {
		c.Replicas[id].Result(c.t).OK(c.t)
	}
}

// Command is a client command against this cluster, with a patient timeout that args may override.
func (c *Cluster) Command(name string, args ...string) Command {
	return Command{Args: append([]string{name, "--dir", c.ClientDir(), "--timeout", (Patience / 2).String()}, args...)}
}

// Run runs a client command to its end.
func (c *Cluster) Run(name string, args ...string) Result {
	c.t.Helper()
	return c.Command(name, args...).Run(c.t)
}

// Status asks the replicas how they are, however few answer.
func (c *Cluster) Status() Status {
	c.t.Helper()
	result := c.Run("status", "--json", "--timeout", "3s")
	var status Status
	if err := json.Unmarshal([]byte(result.Stdout), &status); err != nil || len(status.Replicas) != len(c.Replicas) {
		c.t.Fatalf("status printed %q (%v):\n%s", result.Stdout, err, result.Stderr)
	}
	return status
}

// Primary waits until exactly one reachable replica says that it is the primary.
func (c *Cluster) Primary() ReplicaStatus {
	c.t.Helper()
	var claims []ReplicaStatus
	Eventually(c.t, "a single primary", func() bool {
		claims = nil
		for _, r := range c.Status().Replicas {
			if r.Reachable && r.Primary {
				claims = append(claims, r)
			}
		}
		return len(claims) == 1
	})
	return claims[0]
}

// Converge waits until these replicas are at one final height,
// requires equal state digests there, and returns the first one's status.
func (c *Cluster) Converge(ids ...int) ReplicaStatus {
	c.t.Helper()
	var all []ReplicaStatus
	Eventually(c.t, "the replicas to reach one final height", func() bool {
		all = c.Status().Replicas
		for _, id := range ids {
			if !all[id].Reachable || all[id].FinalHeight != all[ids[0]].FinalHeight {
				return false
			}
		}
		return true
	})
	for _, id := range ids {
		if all[id].StateDigest == "" || all[id].StateDigest != all[ids[0]].StateDigest {
			c.t.Fatalf("state digests differ at one height: %+v", all)
		}
	}
	return all[ids[0]]
}

// For returns the same cluster for use in a subtest. Replicas that it starts end with that subtest.
func (c *Cluster) For(t testing.TB) *Cluster {
	shared := *c
	shared.t = t
	return &shared
}
