// Package proc runs the replicas of one cluster as child processes, on Linux.
package proc

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// Ports come from below the ephemeral range, so that no outgoing connection takes one first.
const lowestPort, portCount = 20000, 10000

const (
	startTimeout = time.Minute
	logTail      = 1000
)

// Group is the processes of a cluster, and the directory that holds their files.
type Group struct {
	Dir      string
	children []*child
}

type child struct {
	cmd    *exec.Cmd
	log    string
	exited chan struct{}
	killed bool
	// These are set by ServesProfiles.
	name, profiles string
}

// NewGroup makes a directory under parent. Close removes it.
func NewGroup(parent string) (*Group, error) {
	dir, err := os.MkdirTemp(parent, "cluster-")
	return &Group{Dir: dir}, err
}

// Start runs one more replica. They are numbered from 0, in this order.
func (g *Group) Start(program string, args ...string) error {
	log, err := os.Create(filepath.Join(g.Dir, fmt.Sprintf("replica-%d.log", len(g.children))))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	c := &child{cmd: exec.Command(program, args...), log: log.Name(), exited: make(chan struct{})}
	c.cmd.Stdout, c.cmd.Stderr = log, log
	// A replica must not outlive this process, even if that is killed.
	c.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	if err := c.cmd.Start(); err != nil {
		return err
	}
	go func() {
		_ = c.cmd.Wait() // Check reports the state
		close(c.exited)
	}()
	g.children = append(g.children, c)
	return nil
}

// Kill ends a replica without warning, and waits until it is gone.
func (g *Group) Kill(replica int) {
	c := g.children[replica]
	c.killed = true
	_ = c.cmd.Process.Kill() // it may have ended already
	<-c.exited
}

// Check reports a replica that has ended without being killed.
func (g *Group) Check() error {
	for i, c := range g.children {
		select {
		case <-c.exited:
			if !c.killed {
				log, _ := os.ReadFile(c.log)
				return fmt.Errorf("replica %d ended (%v), and its log ends:\n%s", i, c.cmd.ProcessState, log[max(0, len(log)-logTail):])
			}
		default:
		}
	}
	return nil
}

// Await repeats ready until it succeeds, a replica ends, or a minute has passed.
func (g *Group) Await(ctx context.Context, ready func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		attempt, cancel := context.WithTimeout(ctx, 2*time.Second)
		err := ready(attempt)
		cancel()
		if err == nil {
			return nil
		}
		if err := g.Check(); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("the cluster did not become ready: %w", err)
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// PeakMB is the most resident memory that any living replica has had, in millions of bytes.
func (g *Group) PeakMB() (float64, error) {
	kibibytes, err := g.each("status", "VmHWM:")
	return float64(slices.Max(append(kibibytes, 0))) * 1024 / 1e6, err
}

// each reads the number after a label, in one of the files under /proc of each living process.
func (g *Group) each(file, label string) (numbers []int64, err error) {
	for _, c := range g.children {
		if c.killed {
			continue
		}
		path := fmt.Sprintf("/proc/%d/%s", c.cmd.Process.Pid, file)
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		var number int64
		_, rest, _ := strings.Cut(string(text), label)
		if _, err := fmt.Sscan(rest, &number); err != nil {
			return nil, fmt.Errorf("reading %q in %s: %w", label, path, err)
		}
		numbers = append(numbers, number)
	}
	return numbers, nil
}

// Len is how many processes have been started.
func (g *Group) Len() int { return len(g.children) }

// ServesProfiles names the latest process, and notes where it serves Go's profiles.
func (g *Group) ServesProfiles(name, address string) {
	c := g.children[len(g.children)-1]
	c.name, c.profiles = name, address
}

// Profiled maps the name of each living process that serves profiles to its address.
func (g *Group) Profiled() map[string]string {
	addresses := map[string]string{}
	for _, c := range g.children {
		if !c.killed && c.profiles != "" {
			addresses[c.name] = c.profiles
		}
	}
	return addresses
}

// Close kills the replicas and removes their files.
func (g *Group) Close() error {
	for i := range g.children {
		g.Kill(i)
	}
	return os.RemoveAll(g.Dir)
}

// nextPort only moves on, so that a port is not given out again before its process has bound it.
var nextPort = rand.IntN(portCount)

// Addresses finds n free addresses on loopback. It is for one goroutine.
func Addresses(n int) ([]string, error) {
	var free []string
	for range portCount {
		nextPort = (nextPort + 1) % portCount
		address := fmt.Sprintf("127.0.0.1:%d", lowestPort+nextPort)
		if listener, err := net.Listen("tcp", address); err == nil {
			_ = listener.Close()
			if free = append(free, address); len(free) == n {
				return free, nil
			}
		}
	}
	return nil, errors.New("too few free ports on 127.0.0.1")
}
