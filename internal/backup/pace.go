package backup

import (
	"math"
	"time"
)

const (
	// leastRate, in bytes a second, is four times the rate that replicas hold a snapshot for.
	leastRate = 1 << 20
	// A source's record lapses after leastRest, or restFactor times as long as its last answer took if
	// that is more. So one bad moment does not shut it out, and trying it again costs little.
	leastRest, restFactor = time.Minute, 10
)

// pace is how fast a source has been.
type pace struct {
	bytes  uint64
	spent  time.Duration
	lapses time.Time
}

func (p *pace) record(bytes uint64, asked, answered time.Time) {
	if asked.After(p.lapses) {
		*p = pace{}
	}
	took := answered.Sub(asked)
	p.bytes, p.spent, p.lapses = p.bytes+bytes, p.spent+took, answered.Add(max(leastRest, restFactor*took))
}

// rate is the average. With no record it is infinite, so that the source gets a try.
func (p *pace) rate(now time.Time) float64 {
	if now.After(p.lapses) {
		return math.Inf(1)
	}
	return float64(p.bytes) / max(p.spent, time.Nanosecond).Seconds()
}
