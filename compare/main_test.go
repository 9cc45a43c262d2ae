package main

import (
	"context"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/duobft/duobft/compare/internal/report"
)

func TestMistakesNameTheirCure(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	for args, want := range map[string]string{
		"":                                 "go run -C compare",
		"--loads scan":                     "read,event,",
		"--loads reads --systems cometbft": "name more",
		"--list-keys 0":                    "1 or more",
		"--only tail --profile p":          "drop it",
		"--systems raft":                   "choose from duobft,",
		"--rounds 0":                       "1 or more",
		"--duration 0s":                    "above zero",
		"--only tail --loads single":       "drop --systems",
		"--systems etcd --loads distinct":  "name more",
	} {
		if err := dispatch(strings.Fields(args)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", args, err, want)
		}
	}
}

func TestDefaultRunJudgesEveryTargetAgainstAPeer(t *testing.T) {
	var r report.Report
	for system, loads := range loadsOf {
		levels, value := levelsOf(system), 100.0
		if len(levels) > 1 {
			value = 250
		}
		r.Add(system, allLoads, report.Memory, value)
		for _, l := range loads {
			for _, level := range levels {
				r.Add(level, l.name, report.Throughput, value)
				r.Add(level, l.name, report.Median, value)
			}
		}
	}
	r.Judge(goals())
	results := map[string]int{}
	for _, v := range r.Verdicts {
		results[v.Result]++
	}
	// At 2.5 times the peers in everything, only the hybrid latency is out of bounds.
	if results["met"] != 14 || results["missed"] != 1 || r.Verdicts[0].Of.System != duoHybrid || r.Verdicts[0].Result != "missed" {
		t.Errorf("got %+v", r.Verdicts)
	}
}

func TestReadsAreJudgedForEveryWayToDuoBFT(t *testing.T) {
	o, err := parse([]string{"--loads", "reads"})
	if want := append(slices.Clone(ours), etcdName); err != nil || !slices.Equal(o.systems, want) {
		t.Fatalf("got %v and %v, want %v", o.systems, err, want)
	}
	measures := map[string]string{
		lone.name: report.ReadMedian, mixed.name: report.Operations, event.name: report.Delay, watches.name: report.Seconds, list.name: report.Seconds,
	}
	var r report.Report
	for _, system := range o.systems {
		for _, l := range o.loadsFor(system, 0) {
			if l.flag == disk.flag {
				r.Add(strongest(system), onlyReads, report.Written, 0)
				r.Add(strongest(system), idleWatchers, report.Written, 0)
			} else {
				r.Add(strongest(system), l.name, measures[l.name], 1)
			}
		}
	}
	r.Judge(goals())
	// Each way with etcd's API has seven figures, and our own client two. Equalling etcd misses only that client's rate.
	if len(r.Verdicts) != 3*7+2 {
		t.Errorf("got %+v", r.Verdicts)
	}
	for _, v := range r.Verdicts {
		if (v.Result == "missed") != (v.Of == report.Key{System: duoBFT, Load: mixed.name, Measure: report.Operations}) {
			t.Errorf("got %+v", v)
		}
	}
}

func TestABrokenPipeDoesNotStopTheRun(t *testing.T) {
	ctx, stop := untilSignal()
	defer stop()
	seen := make(chan os.Signal, 1)
	signal.Notify(seen, syscall.SIGPIPE, syscall.SIGTERM)
	defer signal.Stop(seen)
	for _, s := range []syscall.Signal{syscall.SIGPIPE, syscall.SIGTERM} {
		if err := syscall.Kill(os.Getpid(), s); err != nil {
			t.Fatal(err)
		}
		<-seen
	}
	<-ctx.Done()
	if cause := context.Cause(ctx); !strings.Contains(cause.Error(), syscall.SIGTERM.String()) {
		t.Errorf("stopped by: %v", cause)
	}
}
