package main

import (
	"context"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"testing"

	"github.com/duobft/duobft/compare/internal/report"
)

func TestMistakesNameTheirCure(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	for args, want := range map[string]string{
		"":                                "apt-get install etcd-server",
		"--systems raft":                  "choose from duobft,",
		"--rounds 0":                      "1 or more",
		"--duration 0s":                   "above zero",
		"--only tail --loads single":      "drop --systems",
		"--systems etcd --loads distinct": "name more",
	} {
		if err := dispatch(strings.Fields(args)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", args, err, want)
		}
	}
}

func TestDefaultRunJudgesEveryTargetAgainstAPeer(t *testing.T) {
	var r report.Report
	for system, loads := range loadsOf {
		levels, value := []string{system}, 100.0
		switch system {
		case duo:
			levels, value = duoLevels, 250
		case gateway:
			levels, value = gatewayLevels, 250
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
	if results["met"] != 10 || results["missed"] != 1 || r.Verdicts[0].Of.System != duoHybrid || r.Verdicts[0].Result != "missed" {
		t.Errorf("got %+v", r.Verdicts)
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
