package paper

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/lab/model"
)

// queue is a service with a least latency and a capacity, under Little's law.
func queue(leastMs, capacity float64) func(context.Context, model.Scenario) (model.Result, error) {
	return func(_ context.Context, s model.Scenario) (model.Result, error) {
		ms := max(leastMs, 1000*float64(s.Clients)/capacity)
		if ms > float64(time.Minute.Milliseconds()) {
			return model.Result{}, model.ErrStalled
		}
		rate := 1000 * float64(s.Clients) / ms
		return model.Result{OpsPerSecond: rate, MeanMs: ms, Commands: int(rate * s.Duration.Seconds()), PrimaryCPU: rate / capacity}, nil
	}
}

func TestSearchFindsLatencyAndPeak(t *testing.T) {
	scenario := model.Scenario{Batch: usualBatch, Regions: model.DefaultRegions()}
	for _, test := range []struct {
		name                    string
		leastMs, capacity, peak float64
		saturated               bool
	}{
		{"roomy", 100, 50_000, 50_000, true},
		{"saturated by the light load", 100, 200, 200, true},
		{"beyond the most clients", 100, 1e9, 2_621_440, false},
	} {
		m, err := search{Full(), scenario, queue(test.leastMs, test.capacity)}.measure(t.Context())
		if err != nil || m.light.MeanMs != test.leastMs || whole(m.peak.OpsPerSecond) != whole(test.peak) || m.saturated != test.saturated {
			t.Errorf("%s: got %+v, %v", test.name, m, err)
		}
	}
	m, err := search{Full(), scenario, queue(float64(time.Hour.Milliseconds()), 1)}.measure(t.Context())
	if err != nil || m.String() != "no answer" {
		t.Errorf("a service that never answers: got %v, %v", m, err)
	}
}

func TestAPeakThatStillRisesIsALowerBound(t *testing.T) {
	rising := func(_ context.Context, s model.Scenario) (model.Result, error) {
		ms := 1000 + float64(s.Clients)/10
		return model.Result{OpsPerSecond: 1000 * float64(s.Clients) / ms, MeanMs: ms, Commands: 1}, nil
	}
	m, err := search{Full(), model.Scenario{Batch: usualBatch, Regions: model.DefaultRegions()}, rising}.measure(t.Context())
	if err != nil || m.saturated {
		t.Fatalf("got %+v, %v", m, err)
	}
	r := agreeable(Full())
	m.peak.OpsPerSecond = 10
	r.measured[healthy(series{multiPrimary, 100}, 97)] = m
	if !slices.ContainsFunc(r.Findings(), func(f Finding) bool { return f.Verdict == NotShown }) {
		t.Errorf("a lower bound decided a claim: %+v", r.Findings())
	}
}
