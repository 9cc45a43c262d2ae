package node

import (
	"errors"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
)

const rulesDir = "../../../deploy/prometheus/"

func (f *fleet) get(id int, route string) (code int, body string) {
	f.t.Helper()
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: testTimeout}).Get("http://" + f.metrics[id] + route)
	must(f.t, err)
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	must(f.t, err)
	return response.StatusCode, string(text)
}

func (f *fleet) awaitProbe(id int, route string, code int, words string) {
	f.t.Helper()
	eventually(f.t, route+" says "+words, func() bool {
		got, body := f.get(id, route)
		return got == code && strings.Contains(body, words)
	})
}

// awaitSeries waits until one scrape has all these lines, and returns it.
func (f *fleet) awaitSeries(id int, lines ...string) (scrape string) {
	f.t.Helper()
	eventually(f.t, "a scrape has "+strings.Join(lines, ", "), func() bool {
		_, scrape = f.get(id, "/metrics")
		for _, line := range lines {
			if !regexp.MustCompile("(?m)^duobft_" + line + "$").MatchString(scrape) {
				return false
			}
		}
		return true
	})
	return scrape
}

// series returns the present value of a metric that has no labels.
func (f *fleet) series(id int, name string) string {
	_, scrape := f.get(id, "/metrics")
	_, rest, _ := strings.Cut(scrape, "\nduobft_"+name+" ")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

// some matches a count above zero.
const some = `[1-9]\d*`

// realScrape is that of a member which has peers and has committed.
func realScrape(t *testing.T) string {
	f := newFleet(t, 2)
	f.start(0, 1)
	must(t, f.step())
	return f.awaitSeries(0, "commands_total 1", "ready 1")
}

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func TestMetricsFollowTheCluster(t *testing.T) {
	f := newFleet(t, 4)
	f.start(1)
	f.awaitProbe(1, "/readyz", 503, "hears 0 of its 3 peers")
	f.awaitProbe(1, "/healthz", 200, "ok")
	f.start(0, 2, 3)
	f.awaitProbe(1, "/readyz", 200, "ok")
	must(t, errors.Join(f.step(), f.step()))
	f.awaitSeries(1, "commands_total 2", "peers_up 3", "faults_tolerated 1", "final_height "+some, "hybrid_height "+some,
		`commit_duration_seconds_count\{level="hybrid"\} `+some, `commit_duration_seconds_count\{level="bft"\} `+some,
		"fsync_duration_seconds_count "+some, "usig_duration_seconds_count "+some)

	f.stop(0)
	must(t, f.step())
	f.awaitSeries(1, `peer_up\{peer="0"\} 0`, `view\{chain="0"\} `+some, "view_changes_total "+some, "ready 1")

	f.start(0)
	f.change(func(next *cluster.Config) { next.Replicas = next.Replicas[1:] })
	must(t, f.step())
	scrape := f.awaitSeries(1, "configuration 1", "replicas 3", "faults_tolerated 0", "commands_total [45]", `peer_up\{peer="3"\} 1`, "ready 1")
	if strings.Contains(scrape, `peer="0"`) {
		t.Error("a replica that has left is still listed as a peer")
	}
	f.awaitProbe(0, "/readyz", 503, "not a member of configuration 1")
	f.awaitProbe(0, "/healthz", 200, "ok")
}

func TestScrapeAnswersWhileTheLoopIsStuck(t *testing.T) {
	t.Parallel()
	f := newFleet(t, 1)
	stuck := make(chan struct{})
	release := sync.OnceFunc(func() { close(stuck) })
	defer release()
	f.app = func(tx *state.Tx, command []byte) ([]byte, error) { <-stuck; return count(tx, command) }
	f.start(0)
	stepped := make(chan error, 1)
	go func() { stepped <- f.step() }()
	f.awaitProbe(0, "/readyz", 503, "loop has not turned")
	f.awaitSeries(0, "ready 0", `stall_seconds [1-9].*`)
	release()
	must(t, <-stepped)
	f.awaitProbe(0, "/readyz", 200, "ok")
}

func TestTakenMetricsPortIsNamed(t *testing.T) {
	o := newOptions(t)
	o.Replica.Metrics = newListener(t).Addr().String()
	_, err := start(o, newFakeCore)
	if wantReason(t, err, "cannot serve metrics at "+o.Replica.Metrics); !errors.Is(err, syscall.EADDRINUSE) {
		t.Fatal(err)
	}
	o.Replica.Metrics = ""
	n, err := start(o, newFakeCore) // the store was let go
	must(t, err)
	must(t, n.Stop())
}

func TestRulesAndManualNameRealMetrics(t *testing.T) {
	exists := map[string]bool{}
	manual := read(t, "../../../docs/monitoring.md")
	for _, match := range regexp.MustCompile(`# TYPE (duobft_\w+) (\w+)`).FindAllStringSubmatch(realScrape(t), -1) {
		name := match[1]
		exists[name], exists[name+"_bucket"] = true, match[2] == "histogram"
		if !regexp.MustCompile("`" + name + "[`{]").MatchString(manual) {
			t.Errorf("the manual does not list %s", name)
		}
	}
	rules, cases := read(t, rulesDir+"alerts.yml"), read(t, rulesDir+"alerts_test.yml")
	for _, name := range regexp.MustCompile(`\bduobft_\w+`).FindAllString(manual+rules, -1) {
		if !exists[name] {
			t.Errorf("there is no metric %s", name)
		}
	}
	for _, match := range regexp.MustCompile(`alert: (\w+\n)`).FindAllStringSubmatch(rules, -1) {
		if !strings.Contains(cases, "alertname: "+match[1]) {
			t.Errorf("no test for the alert %s", match[1])
		}
	}
}
