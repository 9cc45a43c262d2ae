package main

import "github.com/duobft/duobft/compare/internal/report"

// goals are the speeds that the project aims at.
func goals() (all []report.Goal) {
	key := func(system, load, measure string) report.Key {
		return report.Key{System: system, Load: load, Measure: measure}
	}
	add := func(name string, of, over report.Key, relation report.Relation, bound float64) {
		all = append(all, report.Goal{Name: name, Of: of, Over: over, Relation: relation, Bound: bound})
	}
	beside := func(l load, level, peer, measure string, relation report.Relation, bound float64) {
		add(l.name+", "+measure+": "+level+" / "+peer, key(level, l.name, measure), key(peer, l.name, measure), relation, bound)
	}
	itself := func(level, load, baseline string, bound float64) {
		add(level+", writes/s: "+load+" / "+baseline, key(level, load, report.Throughput), key(level, baseline, report.Throughput), report.AtLeast, bound)
	}
	beside(single, duoHybrid, etcdName, report.Median, report.AtMost, 2)
	beside(single, duoBFT, etcdName, report.Median, report.AtMost, 3)
	for _, level := range duoLevels {
		beside(shared, level, etcdName, report.Throughput, report.AtLeast, 2)
		beside(shared, level, smartUnsigned, report.Throughput, report.Above, 1)
		beside(shared, level, comet, report.Throughput, "", 0)
		beside(distinct, level, smartSigned, report.Throughput, report.AtLeast, 2)
		beside(distinct, level, smartBatched, report.Throughput, "", 0)
		add(level+", sustained: p99 / median", key(level, sustained, report.P99), key(level, sustained, report.Median), report.AtMost, 3)
		itself(level, manyKeys, fewKeys, 0.8)
		itself(level, backupDead, allAlive, 1)
	}
	for _, system := range []string{replica, observer, gateway} {
		for _, level := range levelsOf(system) {
			beside(shared, level, etcdName, report.Throughput, report.AtLeast, 1)
			beside(single, level, etcdName, report.Median, "", 0)
		}
	}
	for _, system := range ours {
		// An observer is held to a replica's latency, and a plain gateway to that of a client with no state.
		latency := map[string]float64{duo: 3, replica: 1.5, observer: 1.5, gateway: 3}[system]
		rate := map[string]float64{duo: 3, replica: 1, observer: 1, gateway: 1}[system]
		for _, level := range levelsOf(system) {
			beside(lone, level, etcdName, report.ReadMedian, report.AtMost, latency)
			beside(mixed, level, etcdName, report.Operations, report.AtLeast, rate)
		}
		level := strongest(system)
		beside(event, level, etcdName, report.Delay, report.AtMost, 4)
		beside(watches, level, etcdName, report.Seconds, report.AtMost, 2)
		beside(list, level, etcdName, report.Seconds, report.AtMost, 2)
		for _, part := range []string{onlyReads, idleWatchers} {
			add(part+", "+report.Written+": "+level, key(level, part, report.Written), report.Key{}, report.AtMost, 0)
		}
	}
	for _, load := range []string{allLoads, sustained, manyKeys} {
		add("duobft, "+load+": "+report.Memory, key(duo, load, report.Memory), report.Key{}, report.AtMost, 250)
	}
	add("primary killed: "+report.Outage, key(duoBFT, primaryKilled, report.Outage), report.Key{}, report.AtMost, 1.5)
	return all
}
