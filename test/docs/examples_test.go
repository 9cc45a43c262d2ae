//go:build (processes || etcd) && unix

package docs

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/test/proctest"
)

// The ports that the pages name. Nothing else in an example is rewritten.
const basePort, gatewayPort = "7400", "2379"

var (
	// A command of these kinds that names no port would use a default, which may be another program's.
	needsPort = regexp.MustCompile(`\b(duobft (init|up|gateway)|etcdctl)\b`)
	// Ids, digests, ports, times and heights differ between runs. So can the primary, on a slow machine.
	varying = regexp.MustCompile(`\b[0-9a-f]{8,}\b|\d+(\.\d+)?|\b(primary|backup)\b`)
)

// notRun gives the reason for each line of an example that is left out.
var notRun = map[string]string{
	"go test ./...": "it would run this test again",
}

func TestExamples(t *testing.T) {
	for _, page := range []string{"README.md", "docs/tutorial.md"} {
		t.Run(page, func(t *testing.T) {
			t.Parallel()
			examples, err := parseExamples(read(t, checkout, page))
			must(t, err)
			ports := strings.NewReplacer(
				basePort, strconv.Itoa(proctest.Reserve(t, 4).Base), gatewayPort, strconv.Itoa(proctest.Reserve(t, 1).Base))
			sh := startShell(t)
			for _, e := range examples {
				if script := toRun(t, e); script != "" {
					check(t, sh, e, ports.Replace(script))
				}
			}
			// This ends only if the page has stopped everything that it started.
			sh.run("wait")
		})
	}
}

// toRun returns the lines of an example that the test runs, and logs why it leaves out any others.
func toRun(t *testing.T, e example) (script string) {
	if strings.Contains(e.script, "etcdctl") && !withEtcdctl {
		t.Logf("line %d is not run: it needs etcdctl, and the build tag etcd", e.line)
		return ""
	}
	for line := range strings.Lines(e.script) {
		if reason, listed := notRun[strings.TrimSpace(line)]; listed {
			t.Logf("%q is not run: %s", strings.TrimSpace(line), reason)
			continue
		}
		if strings.Contains(line, "go test") {
			t.Fatalf("line %d: %q runs tests; give it a reason in notRun", e.line, line)
		}
		if needsPort.MatchString(line) && !strings.Contains(line, basePort) && !strings.Contains(line, gatewayPort) {
			t.Fatalf("line %d: %q must name port %s or %s, so that the test can move it to a free one", e.line, line, basePort, gatewayPort)
		}
		script += line
	}
	return script
}

// check runs an example once. It repeats only a look at the status, as a reader would until the cluster has settled.
func check(t *testing.T, sh *shell, e example, script string) {
	for deadline := time.Now().Add(proctest.Patience); ; time.Sleep(100 * time.Millisecond) {
		output, code := sh.run(script)
		missing := firstMissing(e.output, output)
		if code == 0 && missing == "" {
			t.Logf("line %d:\n%s%s", e.line, script, output)
			return
		}
		if script == "duobft status\n" && time.Now().Before(deadline) {
			continue
		}
		if code != 0 {
			t.Fatalf("line %d: a command exited with %d:\n%s%s", e.line, code, script, output)
		}
		t.Fatalf("line %d: the page shows %q, but the example printed:\n%s", e.line, missing, output)
	}
}

// firstMissing requires the lines that a page shows to be printed in that order. A page may leave lines out.
func firstMissing(shown, printed string) string {
	var rest []string
	for line := range strings.Lines(printed) {
		rest = append(rest, shape(line))
	}
	for line := range strings.Lines(shown) {
		if shape(line) == "" {
			continue
		}
		at := slices.Index(rest, shape(line))
		if at < 0 {
			return strings.TrimSpace(line)
		}
		rest = rest[at+1:]
	}
	return ""
}

// shape hides what varies in a line. A number alone is a command's result, and so must be exact.
func shape(line string) string {
	line = strings.Join(strings.Fields(line), " ")
	if _, err := strconv.Atoi(line); err == nil {
		return line
	}
	return varying.ReplaceAllString(line, "#")
}

func TestOutputIsCompared(t *testing.T) {
	const printed = "commit after 3.5 ms\nstate   a9bf7d6c439071b3\n7\n"
	for shown, missing := range map[string]string{
		"commit after 1059.5 ms\n\n7\n": "",
		"state 93b19636071b8731\n":      "",
		"8\n":                           "8",
		"commit in 3.5 ms\n":            "commit in 3.5 ms",
		"7\ncommit after 3.5 ms\n":      "commit after 3.5 ms",
	} {
		if got := firstMissing(shown, printed); got != missing {
			t.Errorf("%q: got %q, want %q", shown, got, missing)
		}
	}
}
