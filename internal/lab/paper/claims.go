package paper

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// Verdict is what the results make of a claim.
type Verdict string

// The verdicts.
const (
	Holds       Verdict = "holds"
	HoldsSoFar  Verdict = "holds at the sizes run"
	DoesNotHold Verdict = "does not hold"
	// NotShown is a miss by a peak that is only a lower bound.
	NotShown    Verdict = "not shown"
	NotMeasured Verdict = "not measured"
)

// Finding is a claim beside our figure.
type Finding struct {
	Source, Claim string
	// Test is the range in which the figure must lie at each size.
	Test    string
	Figures []string
	Verdict Verdict
	// Why explains a claim that does not hold.
	Why string
}

// claim bounds a quantity of each subject, as a multiple of the same quantity of each rival if it has any.
type claim struct {
	source, text     string
	subjects, rivals []series
	throughput       bool
	sizes            []int
	least, most      float64
	// background is what bears on the claim whatever the constants are.
	background string
}

func meanLatency(m measurement) float64    { return m.light.MeanMs }
func peakThroughput(m measurement) float64 { return m.peak.OpsPerSecond }

func claims() []claim {
	const paper, us = "The paper", "Ours"
	every, largest, unbounded := Full().Sizes, []int{97}, math.Inf(1)
	hybrid := func(p protocol) []series { return []series{{p, 100}} }
	final := func(p protocol) []series { return []series{{p, 0}} }
	both := func(p protocol) []series { return []series{{p, 100}, {p, 0}} }
	const waits = "With a window of 1, a command also waits for its chain's last block to be certified, and for a block on every other chain."
	return []claim{
		{paper, "MC-DuoBFT's hybrid latency is 25–30% below PBFT's", hybrid(multiChain), final(pbft), false, every, 0, 0.75, waits},
		{paper, "MC-DuoBFT's hybrid latency is 50% below SBFT's", hybrid(multiChain), final(sbft), false, every, 0, 0.5, waits},
		{paper, "MC-DuoBFT's hybrid latency is under 200 ms at N = 97", hybrid(multiChain), nil, false, largest, 0, 200, waits},
		{paper, "MC-DuoBFT's BFT latency is about 30% above PBFT's", final(multiChain), final(pbft), false, every, 1.2, 1.4, waits},
		{paper, "MC-DuoBFT's throughput is within 10% of PBFT's", both(multiChain), final(pbft), true, every, 0.9, unbounded,
			"With linear votes the primary sends a certificate of N−f signatures with every block, and every replica checks it."},
		{paper, "With every replica a primary, MC-DuoBFT's throughput is 1.5 times that of RCC-PBFT and Mir-BFT at N = 97",
			hybrid(multiPrimary), []series{only(rcc), only(mir)}, true, largest, 1.5, unbounded,
			"With a window of 1, every chain advances by one block for each round trip of the farthest primary. The baselines stream their blocks, and check MACs where it checks certificates."},
		{us, "Hybrid latency is at most half of PBFT's", hybrid(ours), final(pbft), false, every, 0, 0.5,
			"A command waits for its block to leave, and the primary and then each voter syncs its disk; PBFT keeps nothing on disk."},
		{us, "BFT latency is at most 1.05 times PBFT's", final(ours), final(pbft), false, every, 0, 1.05,
			"The message delays are PBFT's, but votes are signed and synced to disk, where PBFT uses MACs and memory."},
		{us, "Peak throughput is no lower than PBFT's", both(ours), final(pbft), true, every, 1, unbounded,
			"In both, the primary sends every command to every replica. Ours also sends a certificate of N−f signatures with some of its blocks, and a signed lock message for each."},
	}
}

// Findings judges each claim by the results.
func (r *Results) Findings() (findings []Finding) {
	for _, c := range claims() {
		findings = append(findings, r.judge(c))
	}
	return findings
}

// comparison is a claim's figure for one subject, rival and size.
type comparison struct {
	subject, rival point
	figure         float64
}

func (r *Results) judge(c claim) Finding {
	finding := Finding{Source: c.source, Claim: c.text, Test: c.test(), Verdict: Holds}
	var worst comparison
	var worstMiss float64
	for _, n := range c.sizes {
		if !slices.Contains(r.options.Plan.Sizes, n) {
			finding.Verdict = HoldsSoFar
			continue
		}
		var figures []string
		for _, compared := range r.compare(c, n) {
			figures = append(figures, c.format(compared.figure))
			if miss := c.miss(compared.figure); miss > worstMiss {
				worst, worstMiss = compared, miss
			}
		}
		finding.Figures = append(finding.Figures, fmt.Sprintf("N=%d: %s", n, strings.Join(figures, ", ")))
	}
	switch {
	case len(finding.Figures) == 0:
		finding.Verdict = NotMeasured
	case worstMiss > 0:
		finding.Verdict, finding.Why = DoesNotHold, r.explain(c, worst)
		if m := r.measured[worst.subject]; c.throughput && m.light.Commands > 0 && !m.saturated {
			finding.Verdict = NotShown
		}
	}
	return finding
}

// compare gives NaN where either side answered no command.
func (r *Results) compare(c claim, n int) (all []comparison) {
	value := func(p point) float64 {
		v := meanLatency(r.measured[p])
		if c.throughput {
			v = peakThroughput(r.measured[p])
		}
		if v <= 0 {
			return math.NaN()
		}
		return v
	}
	for _, s := range c.subjects {
		subject := healthy(s, n)
		if len(c.rivals) == 0 {
			all = append(all, comparison{subject: subject, figure: value(subject)})
		}
		for _, other := range c.rivals {
			rival := healthy(other, n)
			all = append(all, comparison{subject, rival, value(subject) / value(rival)})
		}
	}
	return all
}

// miss is how far a figure lies outside the claim's range.
func (c claim) miss(figure float64) float64 {
	if math.IsNaN(figure) {
		return math.Inf(1)
	}
	return max(c.least-figure, figure-c.most, 0)
}

func (c claim) format(figure float64) string {
	switch {
	case math.IsNaN(figure):
		return "no answer"
	case len(c.rivals) == 0:
		return decimal(figure, 0) + " ms"
	}
	return decimal(figure, 3) + "×"
}

func (c claim) test() string {
	unit := "×"
	if len(c.rivals) == 0 {
		unit = " ms"
	}
	switch {
	case len(c.subjects) > 1:
		return fmt.Sprintf("≥ %g%s, for hybrid and for BFT answers", c.least, unit)
	case c.least == 0:
		return fmt.Sprintf("≤ %g%s", c.most, unit)
	case math.IsInf(c.most, 1):
		return fmt.Sprintf("≥ %g%s", c.least, unit)
	}
	return fmt.Sprintf("%g%s to %g%s", c.least, unit, c.most, unit)
}

// explain says where the time or the capacity goes at the size that misses most.
func (r *Results) explain(c claim, worst comparison) string {
	sentences := []string{fmt.Sprintf("The widest miss is at N = %d.", worst.subject.replicas)}
	for _, p := range []point{worst.subject, worst.rival} {
		switch m := r.measured[p]; {
		case p == point{}:
		case m.light.Commands == 0:
			sentences = append(sentences, p.title()+": no command was answered.")
		case c.throughput:
			sentences = append(sentences, fmt.Sprintf("%s: %s commands a second, %s.", p.title(), whole(m.peak.OpsPerSecond), m.bottleneck()))
		default:
			sentences = append(sentences, fmt.Sprintf("%s: %.0f ms%s.", p.title(), m.light.MeanMs, r.floorOf(p)))
		}
	}
	if !c.throughput && worst.figure < c.least {
		return strings.Join(append(sentences, "That is better than claimed."), " ")
	}
	return strings.Join(append(sentences, c.background), " ")
}

func (r *Results) floorOf(p point) string {
	if ms, known := floor(r.options.Regions, p); known {
		return fmt.Sprintf(", of which %.0f ms is propagation alone", ms)
	}
	return ""
}

func (m measurement) bottleneck() string {
	limit := "limited by the blocks that may be in flight"
	switch {
	case !m.saturated:
		limit = "still rising when the search ended"
	case m.peak.PrimaryLink >= max(busy, m.peak.PrimaryCPU):
		limit = "limited by a link"
	case m.peak.PrimaryCPU >= busy:
		limit = "limited by CPU"
	}
	return fmt.Sprintf("%s (busiest link %.0f%%, busiest CPU %.0f%%)", limit, 100*m.peak.PrimaryLink, 100*m.peak.PrimaryCPU)
}
