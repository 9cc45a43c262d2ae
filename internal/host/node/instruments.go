package node

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/duobft/duobft/internal/host/metrics"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

var durationBuckets = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10}

var eventCounters = []struct {
	kind       replica.EventKind
	name, help string
}{
	{consensus.ViewRequested, "view_change_requests", "Times that this replica asked to replace a primary."},
	{consensus.ViewEntered, "view_changes", "Times that a chain left its view for a later one."},
	{replica.Rollback, "rollbacks", "Blocks that had run and were undone."},
	{replica.HybridUndone, "hybrid_commits_undone", "Times that a hybrid commit was undone, which takes a broken USIG."},
	{replica.Refused, "requests_refused", "Requests turned away for lack of room."},
	{replica.CheckpointStable, "checkpoints", "Checkpoints that became stable."},
	{replica.Diverged, "divergences", "Times that this replica's state differed from the quorum's."},
	{replica.TransferStarted, "transfers_started", "Snapshots that this replica began to fetch."},
	{replica.TransferRejected, "transfers_rejected", "Fetched snapshots that did not match their digest."},
	{replica.SnapshotInstalled, "transfers_completed", "Fetched snapshots that were installed."},
}

// instruments are a node's counters and histograms. Every series exists from the start.
type instruments struct {
	registry                   *prometheus.Registry
	events                     map[replica.EventKind]prometheus.Counter
	commands                   prometheus.Counter
	ownReads, ownReadFallbacks prometheus.Counter
	hybrid, bft, fsync, usig   prometheus.Observer
	// divergences repeats a counter for the replica's status, because a counter cannot be read.
	divergences atomic.Uint64
}

func newInstruments() *instruments {
	m := &instruments{registry: metrics.NewRegistry(), events: map[replica.EventKind]prometheus.Counter{}}
	with := promauto.With(m.registry)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: "duobft_" + name + "_total", Help: help})
	}
	duration := func(name, help string) prometheus.HistogramOpts {
		return prometheus.HistogramOpts{Name: "duobft_" + name + "_duration_seconds", Help: help, Buckets: durationBuckets}
	}
	for _, c := range eventCounters {
		m.events[c.kind] = counter(c.name, c.help)
	}
	m.events[consensus.ViewJoined] = m.events[consensus.ViewEntered]
	m.commands = counter("commands", "Commands that ran here and became final.")
	m.ownReads = counter("own_reads", "Reads and queries that this node served from its own state, for its own program.")
	m.ownReadFallbacks = counter("own_read_fallbacks", "Times that such a read had to use the log, or to try again if the node has no client.")
	commit := with.NewHistogramVec(duration("commit", "From when this replica proposed or accepted a block until it had run it and seen it commit."), []string{"level"})
	m.hybrid, m.bft = commit.WithLabelValues("hybrid"), commit.WithLabelValues("bft")
	m.fsync = with.NewHistogram(duration("fsync", "One sync of the store."))
	m.usig = with.NewHistogram(duration("usig", "One batch's round trip to a USIG daemon, or one signature of a USIG in this process."))
	return m
}

// timedBlocks is how many blocks of a chain are timed at once. A block is left out if more than
// that follow it before it commits.
const timedBlocks = 2 * cluster.MaxWindow

type timedBlock struct {
	ref    wire.Ref
	began  time.Time
	hybrid bool
}

// observer returns the Observer for one core. It takes no lock and allocates nothing.
func (m *instruments) observer(config *cluster.Config) func(replica.Event) {
	blocks := make([][timedBlocks]timedBlock, config.Chains)
	return func(e replica.Event) {
		switch e.Kind {
		case consensus.Accepted:
			if b := &blocks[e.Chain][e.Block.Height%timedBlocks]; b.ref != e.Block {
				*b = timedBlock{ref: e.Block, began: time.Now()}
			}
		case replica.HybridCommit, replica.FinalCommit:
			m.commands.Add(float64(e.Commands))
			b := &blocks[e.Chain][e.Block.Height%timedBlocks]
			if b.ref != e.Block {
				return
			}
			took := time.Since(b.began).Seconds()
			if !b.hybrid { // a block can be final before it is seen to be hybrid
				b.hybrid = true
				m.hybrid.Observe(took)
			}
			if e.Kind == replica.FinalCommit && config.Protocol == cluster.DuoBFT {
				m.bft.Observe(took)
			}
		case replica.Diverged:
			m.divergences.Add(1)
			fallthrough
		default:
			if counter := m.events[e.Kind]; counter != nil {
				counter.Inc()
			}
		}
	}
}

// timedSigner measures the signatures of a USIG that runs in this process.
type timedSigner struct {
	crypt.Signer
	took prometheus.Observer
}

func (s timedSigner) Sign(message []byte) crypt.Signature {
	began := time.Now()
	signature := s.Signer.Sign(message)
	s.took.Observe(time.Since(began).Seconds())
	return signature
}
