package report

import (
	"strings"
	"testing"
)

func TestMedianAndSpread(t *testing.T) {
	for _, c := range []struct {
		rounds         []float64
		median, spread float64
	}{
		{[]float64{7}, 7, 0},
		{[]float64{50, 10, 20}, 20, 2},
		{[]float64{6, 1, 5, 3}, 4, 1.25},
		{[]float64{0, 0}, 0, 0},
	} {
		var r Report
		for _, value := range c.rounds {
			r.Add("a", "load", Throughput, value)
		}
		if f := r.Figures[0]; len(r.Figures) != 1 || f.Median != c.median || f.Spread != c.spread {
			t.Errorf("%v: got %+v", c.rounds, f)
		}
	}
}

func TestVerdicts(t *testing.T) {
	a, b, absent := Key{"a", "load", Throughput}, Key{"b", "load", Throughput}, Key{System: "c"}
	for _, c := range []struct {
		goal Goal
		want string
	}{
		{Goal{"", a, b, AtLeast, 2}, "met"},
		{Goal{"", a, b, AtLeast, 2.001}, "missed"},
		{Goal{"", a, b, Above, 1.999}, "met"},
		{Goal{"", a, b, Above, 2}, "missed"},
		{Goal{"", a, b, AtMost, 2}, "met"},
		{Goal{"", a, b, AtMost, 1.999}, "missed"},
		{Goal{"", a, Key{}, AtMost, 199}, "missed"},
		{Goal{"", a, b, "", 0}, ""},
		{Goal{"", a, absent, AtLeast, 0}, "none"},
		{Goal{"", absent, b, AtMost, 1}, "none"},
	} {
		var r Report
		r.Add("a", "load", Throughput, 200)
		r.Add("b", "load", Throughput, 100)
		r.Judge([]Goal{c.goal})
		got := "none"
		if len(r.Verdicts) > 0 {
			got = r.Verdicts[0].Result
		}
		var text strings.Builder
		if err := r.Print(&text); err != nil || got != c.want || strings.Contains(text.String(), "missed") != (got == "missed") {
			t.Errorf("%+v: got %q, want %q (%v)\n%s", c.goal, got, c.want, err, &text)
		}
	}
}
