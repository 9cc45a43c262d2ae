package node

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/replica"
)

const (
	sampleInterval = 250 * time.Millisecond
	// A loop or a disk that is stuck for unreadyAfter fails the readiness check. After deadAfter it
	// fails the liveness check too.
	unreadyAfter = 5 * time.Second
	deadAfter    = time.Minute
	// A node is far behind if it lacks farBlocks, or any block that its peers have had for farTime.
	farBlocks = 1000
	farTime   = 10 * time.Second
)

// monitor is the source of a node's metrics and health checks, across all epochs. Its readers see
// the latest sample, and take no lock that a stuck loop or disk could hold.
type monitor struct {
	*instruments
	// id is the replica's, or pebblestore.Observer.
	id     int
	latest atomic.Pointer[sample]
	// syncBegan is nil unless a sync is under way.
	syncBegan atomic.Pointer[time.Time]
}

// sample is the node's condition at one moment. It does not change once it is published.
type sample struct {
	taken  time.Time
	config *cluster.Config
	member bool
	// vitals is nil unless the node is a member or an observer, and its loop has answered.
	vitals *replica.Vitals
	// goal is a height that the peers had at goalSet, and that the node has yet to pass.
	goal    uint64
	goalSet time.Time
}

func newMonitor(id int, program cluster.Rules) *monitor {
	m := &monitor{instruments: newInstruments(), id: id}
	m.registry.MustRegister(gauges{m, program})
	return m
}

// publish is called by one goroutine at a time.
func (m *monitor) publish(config *cluster.Config, member bool, vitals *replica.Vitals) {
	s := &sample{taken: time.Now(), config: config, member: member, vitals: vitals}
	if vitals != nil {
		s.goal, s.goalSet = vitals.Frontier, s.taken
		if last := m.latest.Load(); last != nil && vitals.FinalHeight < last.goal {
			s.goal, s.goalSet = last.goal, last.goalSet
		}
	}
	m.latest.Store(s)
}

// sample publishes samples until the runner ends. The vitals come through the loop, so the
// samples stop if the loop is stuck.
func (e *epochRunner) sample() {
	ticker := time.NewTicker(sampleInterval)
	defer ticker.Stop()
	answer, hadState := make(chan replica.Vitals, 1), false
	take := func(m member) {
		v := m.Vitals()
		hasState := !v.Transferring && !v.Repairing
		if hasState && !hadState { // the node is about to be ready, so its state must be on disk
			e.in.status.add(v.StateDigest, func() { answer <- v })
		} else {
			answer <- v
		}
		hadState = hasState
	}
	for {
		var vitals *replica.Vitals
		if e.runsLog() {
			if e.in.call(e.ctx, take) != nil {
				return
			}
			select {
			case <-e.ctx.Done():
				return
			case v := <-answer:
				v.USIGDown = v.USIGDown || e.usigUnlinked()
				vitals = &v
			}
		}
		e.monitor.publish(e.config, e.isMember(), vitals)
		select {
		case <-e.ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// timeSync wraps the store's Sync, which has one caller at a time.
func (m *monitor) timeSync(sync func() error) func() error {
	return func() error {
		began := time.Now()
		m.syncBegan.Store(&began)
		err := sync()
		m.syncBegan.Store(nil)
		m.fsync.Observe(time.Since(began).Seconds())
		return err
	}
}

// stalls says for how long the loop has been silent, and the sync under way has lasted.
func (m *monitor) stalls() (loop, disk time.Duration) {
	if s := m.latest.Load(); s != nil {
		loop = time.Since(s.taken)
	}
	if began := m.syncBegan.Load(); began != nil {
		disk = time.Since(*began)
	}
	return loop, disk
}

func (m *monitor) stuckFor(limit time.Duration) error {
	switch loop, disk := m.stalls(); {
	case disk >= limit:
		return fmt.Errorf("the disk has not finished a sync in %v", disk.Round(time.Second))
	case loop >= limit:
		return fmt.Errorf("the %s's loop has not turned in %v: the disk or the application is stuck", noun(m.id), loop.Round(time.Second))
	}
	return nil
}

// live depends only on the process and its disk, because a restart would fix nothing else.
func (m *monitor) live() error { return m.stuckFor(deadAfter) }

func (m *monitor) ready() error {
	if err := m.stuckFor(unreadyAfter); err != nil {
		return err
	}
	s, observer, this := m.latest.Load(), m.id == pebblestore.Observer, "this "+noun(m.id)
	switch {
	case s != nil && !s.member && !observer:
		return fmt.Errorf("this replica is not a member of configuration %d", s.config.Number)
	case s == nil || s.vitals == nil:
		return fmt.Errorf("%s is starting", this)
	case s.vitals.Repairing && s.vitals.Transferring:
		return fmt.Errorf("%s's state differs from the quorum's, and is being repaired", this)
	case s.vitals.Repairing:
		return fmt.Errorf("%s's state differs from the quorum's, so it gives no answers; see `duobft status`", this)
	case s.vitals.Transferring:
		return fmt.Errorf("%s is fetching its state from a peer", this)
	case s.vitals.Details.Differing > s.config.Faults:
		return fmt.Errorf("%s's state differs from that of %d peers, and no f+1 of them agree: the application may not be deterministic", this, s.vitals.Details.Differing)
	case s.vitals.USIGLost:
		return errors.New("no USIG of this replica has the key in force")
	case s.vitals.USIGDown:
		return errors.New("this replica's USIG does not answer")
	case observer && s.peersUp() < s.config.Quorum():
		return fmt.Errorf("no quorum: this observer hears %d of the %d members, and needs %d", s.peersUp(), s.config.N(), s.config.Quorum())
	case s.peersUp()+1 < s.config.Quorum():
		return fmt.Errorf("no quorum: this replica hears %d of its %d peers, and needs %d", s.peersUp(), s.config.N()-1, s.config.Quorum()-1)
	case s.lag() >= farBlocks || s.taken.Sub(s.goalSet) >= farTime:
		return fmt.Errorf("%s is behind: its final height is %d, and its peers' is %d", this, s.vitals.FinalHeight, max(s.goal, s.vitals.Frontier))
	}
	return nil
}

func (s *sample) peersUp() (up int) {
	for _, heard := range s.vitals.Heard {
		if heard {
			up++
		}
	}
	return up
}

func (s *sample) lag() uint64 {
	return s.vitals.Frontier - min(s.vitals.Frontier, s.vitals.FinalHeight)
}
