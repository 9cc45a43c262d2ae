package main

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

func TestClientCommands(t *testing.T) {
	c := proctest.Start(t, 4, "--clients", "alice,bob")
	for _, test := range []struct {
		name string
		run  func(*testing.T, *proctest.Cluster)
	}{
		{"put get del", testPutGetDel}, {"cas", testCAS}, {"add", testAdd}, {"levels", testLevels},
		{"bytes", testBytes}, {"limits", testLimits}, {"list", testList}, {"status", testStatus},
		{"many processes", testManyProcesses}, {"bench", testBench},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, c.For(t)) })
	}
	c.Stop(c.All()...)
}

func wantFields(t *testing.T, text string, want object) {
	t.Helper()
	got := decode[object](t, text)
	for name, value := range want {
		if !reflect.DeepEqual(got[name], value) {
			t.Errorf("%s is %#v, want %#v, in %.300s", name, got[name], value, text)
		}
	}
}

func testPutGetDel(t *testing.T, c *proctest.Cluster) {
	c.Run("get", "k").Exits(t, 1, "absent")
	c.Run("put", "k", "one").Prints(t, "OK\n")
	c.Run("put", "k", "two").OK(t)
	proctest.Command{Args: []string{"get", "k"}, Env: []string{"DUOBFT_DIR=" + c.ClientDir()}}.Run(t).Prints(t, "two")
	wantFields(t, c.Run("get", "k", "--json").OK(t), object{"key": "k", "value": "two", "version": 2.0, "found": true, "commit": "bft"})
	c.Run("put", "k", "").OK(t)
	c.Run("get", "k").Prints(t, "")
	c.Run("del", "k").OK(t)
	c.Run("del", "k").Exits(t, 1, "absent")
	wantFields(t, c.Run("get", "k", "--json").Exits(t, 1).Stdout, object{"found": false, "value": nil})
}

func testCAS(t *testing.T, c *proctest.Cluster) {
	c.Run("cas", "lock", "", "mine").Exits(t, 1, "comparison failed", "absent")
	c.Run("put", "lock", "-1").OK(t)
	wantFields(t, c.Run("cas", "lock", "0", "x", "--json").Exits(t, 1, `holds "-1"`).Stdout, object{"swapped": false, "value": "-1"})
	c.Run("cas", "--", "lock", "-1", "--mine").OK(t)
	c.Run("get", "lock").Prints(t, "--mine")
}

func testAdd(t *testing.T, c *proctest.Cluster) {
	c.Run("add", "n", "3").Prints(t, "3\n")
	c.Run("add", "n", "-10", "--commit", "hybrid").Prints(t, "-7\n")
	c.Run("add", "n", "1.5").Exits(t, 2, "whole number")
	c.Run("add", "n", "-9223372036854775808").Exits(t, 1, kv.ErrOverflow.Error())
	wantFields(t, c.Run("add", "n", "0", "--json").OK(t), object{"sum": -7.0})
	c.Run("put", "word", "seven").OK(t)
	c.Run("add", "word", "1", "--commit", "both").Exits(t, 1, kv.ErrNotInteger.Error())
}

func testLevels(t *testing.T, c *proctest.Cluster) {
	for i, commit := range []string{"hybrid", "bft", "both"} {
		got := decode[object](t, c.Run("add", "levels", "1", "--json", "--commit", commit).OK(t))
		if got["sum"] != float64(i+1) || (got["hybrid_ms"] == nil) != (commit == "bft") || (got["bft_ms"] == nil) != (commit == "hybrid") {
			t.Errorf("--commit %s: %v", commit, got)
		}
	}
	c.Run("get", "levels", "--commit", "both").Exits(t, 0, "hybrid read after", "bft read after").Prints(t, "3")
}

func put(t *testing.T, c *proctest.Cluster, key, stdin string) proctest.Result {
	command := c.Command("put", key)
	command.Stdin = stdin
	return command.Run(t)
}

func testBytes(t *testing.T, c *proctest.Cluster) {
	const key, value = "bin/\xff\n\x1b", "\x00\xfe\r\n\x1b[2J\n"
	encode := func(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }
	put(t, c, key, value).OK(t)
	c.Run("get", key).Prints(t, value)
	wantFields(t, c.Run("get", key, "--json").OK(t), object{"key_base64": encode(key), "value_base64": encode(value), "key": nil})
	c.Run("list", "bin/").Prints(t, `"bin/\xff\n\x1b"`+"\n")
	c.Run("list", "bin/\xff", "--null").Prints(t, key+"\x00")
	if keys := decode[struct{ Keys []object }](t, c.Run("list", "bin/", "--json").OK(t)).Keys; len(keys) != 1 || keys[0]["key_base64"] != encode(key) {
		t.Errorf("list: %v", keys)
	}
}

func testLimits(t *testing.T, c *proctest.Cluster) {
	key, value := strings.Repeat("k", 4<<10), strings.Repeat("v", 1<<20)
	put(t, c, key, value).OK(t)
	put(t, c, key, value+"v").Exits(t, 2, kv.ErrValueTooLarge.Error(), "1 MiB", "split")
	put(t, c, key+"k", "v").Exits(t, 2, kv.ErrKeyTooLarge.Error(), "4096")
	put(t, c, "", "v").Exits(t, 2, kv.ErrEmptyKey.Error())
	c.Run("get", key).Prints(t, value)
}

func connect(t *testing.T, c *proctest.Cluster) *client.Client {
	connection, err := client.Open(c.ClientDir())
	check(t, err)
	t.Cleanup(func() { _ = connection.Close() })
	return connection
}

func testList(t *testing.T, c *proctest.Cluster) {
	store := kv.New(connect(t, c))
	var keys []string
	for range 35 { // more than a page
		var txn kv.Txn
		for range kv.MaxOps {
			keys = append(keys, fmt.Sprint("many/", len(keys)))
			txn.Then = append(txn.Then, kv.OpPut(keys[len(keys)-1], nil))
		}
		_, err := store.Txn(patient(t), txn)
		check(t, err)
	}
	slices.Sort(keys)
	want := strings.Join(keys, "\n") + "\n"
	c.Run("put", "many0", "just past the prefix").OK(t)
	c.Run("list", "many/").Prints(t, want)
	if !strings.Contains(c.Run("list").OK(t), want+"many0\n") {
		t.Error("a list of everything lacks some keys")
	}
	if got := decode[struct{ Keys []object }](t, c.Run("list", "many/", "--json").OK(t)).Keys; len(got) != len(keys) {
		t.Errorf("%d keys in JSON, want %d", len(got), len(keys))
	}
	c.Run("list", "none/").Prints(t, "")
	c.Run("list", "none/", "--json").Prints(t, `{"keys":[]}`+"\n")
}

func testStatus(t *testing.T, c *proctest.Cluster) {
	before := c.Converge(c.All()...)
	c.Run("put", "status", "changed").OK(t)
	proctest.Eventually(t, "the digest to change", func() bool { return c.Converge(c.All()...).StateDigest != before.StateDigest })
	status := c.Status()
	for id, r := range status.Replicas {
		if r.ID != id || r.FinalHeight <= before.FinalHeight || r.HybridHeight < r.FinalHeight || r.Primary != (int(r.View%4) == id) || status.Faults != 1 {
			t.Errorf("%+v", status)
		}
	}
	if table := c.Run("status").OK(t); !strings.Contains(table, "primary") || !strings.Contains(table, "4 of 4") {
		t.Error(table)
	}
}

func testManyProcesses(t *testing.T, c *proctest.Cluster) {
	const count = 60
	var processes []*proctest.Process
	for i := range count {
		processes = append(processes, c.Command("add", "crowd", "1", "--commit", []string{"hybrid", "bft", "both"}[i%3]).Start(t))
	}
	sums := map[string]bool{}
	for _, p := range processes {
		sums[p.Result(t).OK(t)] = true
	}
	if len(sums) != count {
		t.Errorf("%d processes saw only %d different sums", count, len(sums))
	}
	c.Run("get", "crowd").Prints(t, strconv.Itoa(count))
}

func testBench(t *testing.T, c *proctest.Cluster) {
	type level struct {
		Count int     `json:"count"`
		P50   float64 `json:"p50_ms"`
		P99   float64 `json:"p99_ms"`
	}
	type report struct {
		Rate        float64 `json:"ops_per_second"`
		Errors      *int    `json:"errors"`
		Hybrid, BFT level
		Keys        int `json:"signing_keys"`
	}
	written := 0
	for _, flags := range []string{"--hybrid 50", "--commit bft", "--clients 512 --identities 512 --hybrid 50"} {
		text := c.Run("bench", append(strings.Fields(flags), "--duration", "300ms", "--size", "100", "--json")...).OK(t)
		r := decode[report](t, text)
		if r.Rate <= 0 || r.Errors == nil || *r.Errors != 0 || r.Keys != 2 ||
			r.BFT.P50 <= 0 || r.BFT.P99 < r.BFT.P50 || (r.Hybrid.Count == 0) != (flags == "--commit bft") {
			t.Errorf("bench %s: %s", flags, text)
		}
		written += r.Hybrid.Count + r.BFT.Count
	}
	keys := strings.Fields(c.Run("list", "bench/").OK(t))
	if len(keys) != written || len(c.Run("get", keys[0]).OK(t)) != 100 {
		t.Errorf("bench counted %d writes, and the store has %d", written, len(keys))
	}
	if table := c.Run("bench", "--duration", "50ms", "--keys", "1", "--clients", "2").OK(t); !strings.Contains(table, "writes/s") {
		t.Error(table)
	}
	c.Run("get", "bench/0").OK(t)
	mixed := c.Run("bench", "--reads", "100", "--hybrid", "50", "--rate", "100", "--warmup", "50ms", "--duration", "200ms").OK(t)
	if !strings.Contains(mixed, "reads/s") || !strings.Contains(mixed, "with 0 errors") || !strings.Contains(mixed, "rate of 100/s") {
		t.Error(mixed)
	}
}

func TestUpMakesAClusterAndKeepsIt(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "cluster")
	port := strconv.Itoa(proctest.Reserve(t, 4).Base)
	for round, signal := range []os.Signal{syscall.SIGTERM, os.Interrupt} {
		up := proctest.Command{Args: []string{"up", "--dir", dir, "--base-port", port}}.Start(t)
		up.WaitFor(t, "The cluster is up")
		proctest.Run(t, "add", "n", "1", "--dir", clusterdir.ClientDir(dir), "--timeout", "1m").Prints(t, fmt.Sprintln(round+1))
		up.Signal(signal)
		up.Result(t).OK(t)
	}
}

func TestDemo(t *testing.T) {
	scratch := t.TempDir()
	story := proctest.Command{Args: []string{"demo"}, Env: []string{"TMPDIR=" + scratch}}.Run(t).OK(t)
	for _, phrase := range []string{"->  hello", "hybrid", "BFT", "loopback", "added delay", "kill -9", "Writes paused", "nothing was lost", "caught up"} {
		if !strings.Contains(story, phrase) {
			t.Errorf("the demo did not say %q:\n%s", phrase, story)
		}
	}
	wantEmpty(t, scratch)
}

func TestInterruptedDemoCleansUp(t *testing.T) {
	scratch := t.TempDir()
	demo := proctest.Command{Args: []string{"demo"}, Env: []string{"TMPDIR=" + scratch}}.Start(t)
	demo.WaitFor(t, "->  hello")
	demo.Signal(os.Interrupt)
	demo.Result(t).Exits(t, 1, "interrupted")
	wantEmpty(t, scratch)
}

func wantEmpty(t *testing.T, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v (%v)", left, err)
	}
}
