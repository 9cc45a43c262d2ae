package main

import (
	"strings"
	"syscall"
	"testing"

	"github.com/duobft/duobft/test/proctest"
)

func TestMonitoring(t *testing.T) {
	t.Parallel()
	c := proctest.Init(t, 4)
	probe := func(id int, route string) proctest.Result {
		return proctest.Run(t, "health", "--timeout", "1m", "http://"+c.Ports.Metrics[id]+route)
	}
	probe(0, "/healthz").Exits(t, 1, "check that the process runs")
	proctest.Run(t, "health", c.Ports.Metrics[0]).Exits(t, 2, "not a URL")
	serve := func(flags ...string) proctest.Command {
		return proctest.Command{Args: append([]string{"serve", "--dir", c.ReplicaDir(3)}, flags...)}
	}
	serve("--metrics", "7500").Run(t).Exits(t, 2, "write HOST:PORT")
	serve("--metrics", "", "--pprof").Run(t).Exits(t, 2, "needs an address")
	serve("--log-format", "xml").Run(t).Exits(t, 2, "use text or json")

	c.Start(0)
	probe(0, "/healthz").Prints(t, "ok\n")
	probe(0, "/readyz").Exits(t, 1, "503")
	probe(0, "/debug/pprof/heap").Exits(t, 1, "404")
	serve("--metrics", c.Ports.Metrics[0]).Run(t).Exits(t, 1, "cannot serve metrics", "already in use")
	says := func(words string) {
		t.Helper()
		proctest.Eventually(t, "status to say "+words, func() bool { return strings.Contains(c.Run("status").Stdout, words) })
	}
	says("FAILING: 3 of 4")
	c.Start(1, 2)
	says("can take no more failures")
	last := serve("--pprof", "--log-format", "json").Start(t)
	says("Healthy: the cluster can take 1 more failure.")
	proctest.Eventually(t, "readiness", func() bool { return probe(3, "/readyz").Stdout == "ok\n" })
	probe(3, "/debug/pprof/heap").OK(t)
	probe(3, "/debug/pprof/profile?seconds=121").Exits(t, 1, "at most 120")
	gateway, ports := []string{"gateway", "--dir", c.ClientDir(), "--listen", "127.0.0.1:0", "--pprof"}, proctest.Reserve(t, 1)
	proctest.Run(t, gateway...).Exits(t, 2, "needs an address")
	proctest.Command{Args: append(gateway, "--metrics", ports.Metrics[0])}.Start(t).WaitFor(t, "serving etcd's API")
	proctest.Run(t, "health", "--timeout", "1m", "http://"+ports.Metrics[0]+"/debug/pprof/heap").OK(t)
	last.Signal(syscall.SIGTERM)
	for line := range strings.Lines(last.Result(t).Stderr) {
		if decode[object](t, line)["msg"] == nil {
			t.Errorf("logged %q", line)
		}
	}
}
