package paper

import (
	"context"
	"errors"

	"github.com/duobft/duobft/internal/cluster"
	"github.com/duobft/duobft/internal/lab/model"
)

// The rule by which loads are chosen, which is the same for every protocol.
const (
	// lightLoad is the clients in each region when latency is measured.
	lightLoad = 4
	// A load is past saturation once latency is queueing times that of the light
	// load, or a link is this full.
	queueing = 2
	fullLink = 0.97
	// While latency is within unhurried times that of the light load, the search takes long steps.
	unhurried = 1.25
)

// loadRule states the constants above for the report.
const loadRule = "Latency is measured with 4 closed-loop clients in each region, or with 1 if 4 draw more than half of the peak. " +
	"The search for the peak starts with enough clients to fill the blocks that may be in flight, counting at least 4 blocks and " +
	"at most 16 for each primary. It multiplies them by 4 while latency is within 25% of the " +
	"light load's, and by 2 after that, until latency has doubled or a link is 97% full. The peak is the best throughput seen."

// trial is one run of the model.
type trial struct {
	model.Result
	clients int
}

type measurement struct {
	light, peak trial
	// saturated is false if the search ran out of clients, so that the peak is only a lower bound.
	saturated bool
}

// search finds one point's latency and peak throughput.
type search struct {
	plan     Plan
	scenario model.Scenario
	run      func(context.Context, model.Scenario) (model.Result, error)
}

func (s search) measure(ctx context.Context) (measurement, error) {
	regions := len(s.scenario.Regions.Names)
	light, err := s.try(ctx, lightLoad*regions)
	m := measurement{light: light, peak: light}
	if err != nil || light.Commands == 0 {
		return m, err
	}
	last := light
	for clients := max(s.firstBlocks()*s.scenario.Batch, 2*light.clients); !m.saturated && last.clients < s.plan.MostClients; {
		if last, err = s.try(ctx, min(clients, s.plan.MostClients)); err != nil {
			return m, err
		}
		if last.OpsPerSecond > m.peak.OpsPerSecond {
			m.peak = last
		}
		m.saturated = last.Commands == 0 || last.MeanMs >= queueing*light.MeanMs || last.PrimaryLink >= fullLink
		if clients *= 2; last.MeanMs <= unhurried*light.MeanMs {
			clients *= 2
		}
	}
	if m.saturated && light.OpsPerSecond > m.peak.OpsPerSecond/2 {
		m.light, err = s.try(ctx, regions)
	}
	return m, err
}

// firstBlocks is how many blocks the first heavy load can fill.
func (s search) firstBlocks() int {
	settings, most := s.scenario.Settings, 16
	if settings.Primaries == cluster.PrimariesAll {
		most *= settings.Chains
	}
	return max(4, min(settings.Chains*settings.Window, most))
}

// try runs one load. Under one that stalls the cluster, no command is counted.
func (s search) try(ctx context.Context, clients int) (trial, error) {
	scenario := s.scenario
	scenario.Clients, scenario.Warmup, scenario.Duration = clients, s.plan.Warmup, s.plan.Duration
	result, err := s.run(ctx, scenario)
	if errors.Is(err, model.ErrStalled) {
		return trial{clients: clients}, nil
	}
	return trial{result, clients}, err
}
