package paper

import (
	"slices"

	"github.com/duobft/duobft/internal/lab/model"
)

// arrivals holds a time in milliseconds for each replica, counted from the primary's proposal.
type arrivals []float64

// floor is the mean latency that propagation alone allows a lone command, for
// the series that the claims name. It explains results and is never one of them.
func floor(regions model.Regions, p point) (ms float64, known bool) {
	n, f, places := p.replicas, p.protocol.settings(p.replicas).Faults, len(regions.Names)
	// nth is when a place holds count messages, of which each replica sends one.
	nth := func(sent arrivals, place, count int) float64 {
		arrived := make([]float64, n)
		for from, at := range sent {
			arrived[from] = at + oneWayMs(regions, from%places, place)
		}
		slices.Sort(arrived)
		return arrived[count-1]
	}
	each := func(at func(replica int) float64) arrivals {
		times := make(arrivals, n)
		for replica := range times {
			times[replica] = at(replica)
		}
		return times
	}
	proposed := each(func(replica int) float64 { return oneWayMs(regions, 0, replica%places) })
	exchange := func(sent arrivals) arrivals {
		return each(func(replica int) float64 { return max(sent[replica], nth(sent, replica%places, n-f)) })
	}
	collect := func(sent arrivals, count int) arrivals {
		certified := nth(sent, 0, count)
		return each(func(replica int) float64 { return certified + proposed[replica] })
	}

	var answered arrivals
	switch p.series {
	case series{ours, 100}:
		answered = proposed
	case series{ours, 0}, only(pbft):
		answered = exchange(exchange(proposed))
	case series{multiChain, 100}:
		answered = collect(proposed, f+1)
	case series{multiChain, 0}:
		answered = collect(collect(proposed, n-f), n-f)
	default:
		return 0, false
	}
	for place := range places {
		ms += oneWayMs(regions, place, 0) + nth(answered, place, f+1)
	}
	return ms / float64(places), true
}

func oneWayMs(regions model.Regions, from, to int) float64 {
	return regions.RoundTrips[from][to].Seconds() * 1000 / 2
}
