package node

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// gauges reads a monitor's latest sample at each scrape. A series that no longer
// applies, such as that of a peer that has left, is then simply not there.
type gauges struct {
	monitor *monitor
	program cluster.Rules
}

// Describe sends nothing, because the series vary with the node's role.
func (gauges) Describe(chan<- *prometheus.Desc) {}

func (g gauges) Collect(out chan<- prometheus.Metric) {
	labelled := func(name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("duobft_"+name, help, nil, labels), prometheus.GaugeValue, value)
	}
	gauge := func(name, help string, value float64) { labelled(name, help, value, nil) }

	loop, disk := g.monitor.stalls()
	gauge("stall_seconds", "How long the loop has been silent, or the sync under way has lasted.", max(loop-sampleInterval, disk).Seconds())
	gauge("ready", "Whether /readyz passes.", one(g.monitor.ready() == nil))
	s := g.monitor.latest.Load()
	if s == nil {
		return
	}
	id := strconv.Itoa(g.monitor.id)
	if g.monitor.id == pebblestore.Observer {
		id = "observer"
	}
	labelled("replica_info", "Always 1. The labels say which replica this is.", 1,
		prometheus.Labels{"cluster_id": s.config.ID.Short(), "replica_id": id, "protocol": string(s.config.Protocol)})
	gauge("configuration", "The number of the configuration in force.", float64(s.config.Number))
	gauge("replicas", "The configuration's members, N.", float64(s.config.N()))
	gauge("faults_tolerated", "The faulty replicas that the configuration tolerates, f.", float64(s.config.Faults))
	gauge("member", "Whether this replica is a member.", one(s.member))
	rules := func(name, which string, r cluster.Rules) {
		labelled(name+"_info", "Always 1. The labels give "+which+".", 1,
			prometheus.Labels{"engine": strconv.Itoa(r.Engine), "application": r.App, "version": strconv.Itoa(r.Version)})
		gauge(name+"_engine_version", "The engine's version in "+which+".", float64(r.Engine))
		gauge(name+"_application_version", "The application's version in "+which+".", float64(r.Version))
	}
	rules("rules", "the rules in force", s.config.InForce())
	rules("program", "the newest rules that this program has", g.program)
	v := s.vitals
	if v == nil {
		return
	}
	gauge("hybrid_height", "The last block that is hybrid-committed here.", float64(v.HybridHeight))
	gauge("final_height", "The last block in this replica's final state.", float64(v.FinalHeight))
	gauge("checkpoint_height", "The height of the latest stable checkpoint.", float64(v.CheckpointHeight))
	gauge("lag_blocks", "Final blocks that f+1 peers have and this replica lacks.", float64(s.lag()))
	gauge("commands_waiting", "Commands held until they are in a block or final; a large one counts as several.", float64(v.Waiting))
	gauge("clients_connected", "Client processes that this replica answers.", float64(v.Clients))
	gauge("observers_connected", "Observers that follow this replica.", float64(v.Observers))
	gauge("repairing", "Whether this replica's state differs from the quorum's.", one(v.Repairing))
	gauge("peers_differing", "Members whose state has lately differed from this replica's.", float64(v.Details.Differing))
	gauge("view_timeout_seconds", "This replica's base view timeout.", v.Details.ViewTimeout.Seconds())
	gauge("migrated_version", "The application's version that all records have reached, or 0 without the state.", float64(v.Details.Migrated))
	gauge("migration_failed", "Whether an error has stopped a migration.", one(v.Details.MigrationError != ""))
	gauge("transferring", "Whether this replica is fetching a snapshot.", one(v.Transferring))
	gauge("usig_lost", "Whether no USIG of this replica has the key in force.", one(v.USIGLost))
	gauge("usig_down", "Whether this replica's USIG does not answer.", one(v.USIGDown))
	gauge("usig_alarm", "Whether this replica knows that some USIG is broken.", one(v.Alarm))
	gauge("usigs_broken", "USIGs against which this replica holds evidence.", float64(len(v.Evidence)))
	gauge("peers_up", "Other members whose heartbeats arrive.", float64(s.peersUp()))
	for i, heard := range v.Heard {
		if i != v.Replica {
			labelled("peer_up", "Whether a member's heartbeats arrive.", one(heard), prometheus.Labels{"peer": strconv.Itoa(s.config.Replicas[i].ID)})
		}
	}
	if !s.member {
		return // an observer follows no view
	}
	for i, c := range v.Chains {
		chain := prometheus.Labels{"chain": strconv.Itoa(i)}
		labelled("view", "A chain's view.", float64(c.View), chain)
		labelled("view_changing", "Whether that view has yet to start.", one(!c.Started), chain)
		labelled("primary", "Whether this replica is that view's primary.", one(c.Primary == v.Replica), chain)
	}
}

func one(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
