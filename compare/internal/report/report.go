// Package report turns the figures of each round into medians, spreads and verdicts.
package report

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
)

// The measures.
const (
	Throughput = "writes/s"
	Median     = "median ms"
	P99        = "p99 ms"
	Memory     = "peak MB a replica"
	Outage     = "s without writes"
	Operations = "operations/s"
	ReadMedian = "ms a read, median"
	ReadP99    = "ms a read, p99"
	Delay      = "ms, median"
	Seconds    = "s"
	Written    = "bytes written"
)

// Key names a figure.
type Key struct {
	System  string `json:"system"`
	Load    string `json:"load"`
	Measure string `json:"measure"`
}

// Figure is one thing measured in each round.
type Figure struct {
	Key
	Rounds []float64 `json:"rounds"`
	Median float64   `json:"median"`
	// Spread is the highest round less the lowest, as a fraction of the median.
	Spread float64 `json:"spread"`
}

// Relation is how a value must stand to its bound.
type Relation string

// The relations. A Goal without one is only shown.
const (
	AtLeast Relation = ">="
	Above   Relation = ">"
	AtMost  Relation = "<="
)

// Goal bounds the median of a figure or, if Over is set, the ratio of two medians.
type Goal struct {
	Name     string   `json:"name"`
	Of       Key      `json:"of"`
	Over     Key      `json:"over,omitzero"`
	Relation Relation `json:"relation,omitempty"`
	Bound    float64  `json:"bound,omitempty"`
}

// Verdict is how a Goal fared.
type Verdict struct {
	Goal
	Value float64 `json:"value"`
	// Result is "met" or "missed", or empty if there is no bound.
	Result string `json:"result,omitempty"`
}

// Report is all that a run has measured.
type Report struct {
	Figures  []*Figure `json:"figures"`
	Verdicts []Verdict `json:"verdicts"`
}

func (r *Report) find(key Key) *Figure {
	for _, f := range r.Figures {
		if f.Key == key {
			return f
		}
	}
	return nil
}

// Add records one round of a figure.
func (r *Report) Add(system, load, measure string, value float64) {
	key := Key{system, load, measure}
	f := r.find(key)
	if f == nil {
		f = &Figure{Key: key}
		r.Figures = append(r.Figures, f)
	}
	f.Rounds = append(f.Rounds, value)
	sorted, n := slices.Sorted(slices.Values(f.Rounds)), len(f.Rounds)
	f.Median, f.Spread = (sorted[(n-1)/2]+sorted[n/2])/2, 0
	if f.Median != 0 {
		f.Spread = (sorted[n-1] - sorted[0]) / f.Median
	}
}

// Judge gives a verdict on each goal whose figures were measured.
func (r *Report) Judge(goals []Goal) {
	for _, goal := range goals {
		of, over := r.find(goal.Of), &Figure{Median: 1}
		if goal.Over != (Key{}) {
			over = r.find(goal.Over)
		}
		if of == nil || over == nil || over.Median == 0 {
			continue
		}
		v := Verdict{Goal: goal, Value: of.Median / over.Median}
		switch {
		case goal.Relation == AtLeast && v.Value >= goal.Bound,
			goal.Relation == Above && v.Value > goal.Bound,
			goal.Relation == AtMost && v.Value <= goal.Bound:
			v.Result = "met"
		case goal.Relation != "":
			v.Result = "missed"
		}
		r.Verdicts = append(r.Verdicts, v)
	}
}

// Print writes the tables: loads, other figures, and verdicts.
func (r *Report) Print(out io.Writer) error {
	var loads, others, verdicts []string
	for _, f := range r.Figures {
		switch f.Measure {
		case Throughput:
			loads = append(loads, fmt.Sprintf("%s\t%s\t%s\t%s\t%s", f.Load, f.System, f.cell(),
				r.find(Key{f.System, f.Load, Median}).cell(), r.find(Key{f.System, f.Load, P99}).cell()))
		case Median, P99: // in the row of their throughput
		default:
			others = append(others, fmt.Sprintf("%s\t%s\t%s\t%s", f.Load, f.Measure, f.System, f.cell()))
		}
	}
	for _, v := range r.Verdicts {
		bound := ""
		if v.Relation != "" {
			bound = fmt.Sprintf("%s %g", v.Relation, v.Bound)
		}
		verdicts = append(verdicts, fmt.Sprintf("%s\t%.2f\t%s\t%s", v.Name, v.Value, bound, v.Result))
	}
	slices.Sort(loads)
	slices.Sort(others)
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "Medians of the rounds. In brackets, the spread: (highest - lowest) / median.")
	section := func(header string, rows []string) {
		if len(rows) > 0 {
			fmt.Fprintf(table, "\n%s\n%s\n", header, strings.Join(rows, "\n"))
		}
	}
	section("LOAD\tSYSTEM\tWRITES/S\tMEDIAN MS\tP99 MS", loads)
	section("LOAD\tMEASURE\tSYSTEM\tVALUE", others)
	section("TARGET\tVALUE\tBOUND\tVERDICT", verdicts)
	return table.Flush()
}

// Format shows a value with about three digits.
func Format(value float64) string {
	switch {
	case value >= 100 || value == 0:
		return fmt.Sprintf("%.0f", value)
	case value >= 1:
		return fmt.Sprintf("%.2f", value)
	default:
		return fmt.Sprintf("%.3f", value)
	}
}

func (f *Figure) cell() string {
	if f == nil {
		return "-"
	}
	text := Format(f.Median)
	if len(f.Rounds) > 1 {
		text += fmt.Sprintf(" (%.0f%%)", 100*f.Spread)
	}
	return text
}
