package clusterdir

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

func plan(n int) Plan {
	p := Plan{Settings: cluster.Settings{Faults: MostFaults}, Clients: []string{"alice", "bob"}}
	for i := range n {
		p.Addresses = append(p.Addresses, fmt.Sprintf("127.0.0.1:%d", 7400+i))
	}
	return p
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func fresh(t *testing.T) (string, *cluster.Config) {
	dir := filepath.Join(t.TempDir(), "a", "cluster")
	return dir, must(Init(dir, plan(4)))
}

func read(path string) string { return string(must(os.ReadFile(path))) }

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func wantInvalid(t *testing.T, err error, phrase string) {
	t.Helper()
	if !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), phrase) {
		t.Errorf("got %v, want an ErrInvalid that says %q", err, phrase)
	}
}

func TestInitThenLoad(t *testing.T) {
	dir, config := fresh(t)
	for id, path := range must(ReplicaDirs(dir)) {
		r := must(LoadReplica(path))
		if r.ID != id || !reflect.DeepEqual(r.Config, config) || r.Listen != config.Replicas[id].Address || r.ViewTimeout != time.Second {
			t.Errorf("replica %d: %+v", id, r)
		}
		if !exists(filepath.Join(path, DataDir, NewStoreMarker)) {
			t.Errorf("replica %d has no marker", id)
		}
	}
	clients := must(ClientDirs(ClientDir(dir), 5))
	if len(clients) != 2 || must(LoadClient(clients[0])).Name != "alice" || must(LoadClient(clients[1])).Name != "bob" || config.Faults != 1 {
		t.Errorf("clients %v, faults %d", clients, config.Faults)
	}
	keys := must(filepath.Glob(filepath.Join(dir, "*", "*.key")))
	if len(keys) != 15 {
		t.Errorf("key files: %v", keys)
	}
	for _, key := range keys {
		if mode := must(os.Stat(key)).Mode(); mode != 0o600 {
			t.Errorf("%s has mode %v", key, mode)
		}
	}
}

func TestListenIsPublicOnlyForAPublicAddress(t *testing.T) {
	for address, want := range map[string]string{"a.example:1": ":1", "192.0.2.1:1": ":1", "localhost:1": "localhost:1", "[::1]:1": "[::1]:1"} {
		if got := defaultListen(address); got != want {
			t.Errorf("%s listens on %s", address, got)
		}
	}
}

func TestInitRefusesBadPlans(t *testing.T) {
	for phrase, spoil := range map[string]func(*Plan){
		"at least 7 replicas":  func(p *Plan) { p.Faults = 2 },
		"at least 5 replicas":  func(p *Plan) { p.Faults, p.Protocol = 2, cluster.MinBFT },
		"faults is -2":         func(p *Plan) { p.Faults = -2 },
		"there are 0 replicas": func(p *Plan) { p.Addresses = nil },
		"protocol is":          func(p *Plan) { p.Protocol = "raft" },
		"votes is":             func(p *Plan) { p.Votes = "some" },
		"primaries is \"two\"": func(p *Plan) { p.Primaries = "two" },
		"raise chains":         func(p *Plan) { p.Primaries = cluster.PrimariesAll },
		"chains is 129":        func(p *Plan) { p.Chains = 129 },
		"window is 129":        func(p *Plan) { p.Window = 129 },
		"sessions is 1":        func(p *Plan) { p.Sessions = 1 },
		"checkpoint_bytes is":  func(p *Plan) { p.CheckpointBytes = 1 << 50 },
		"view_timeout is":      func(p *Plan) { p.ViewTimeout = time.Nanosecond },
		"both have":            func(p *Plan) { p.Addresses[1] = "[::ffff:127.0.0.1]:07400" },
		"is not host:port":     func(p *Plan) { p.Addresses[1] = "node" },
		"bad port":             func(p *Plan) { p.Addresses[1] = "node:65536" },
		"bad host":             func(p *Plan) { p.Addresses[1] = "no de:1" },
		"names no host":        func(p *Plan) { p.Addresses[1] = "0.0.0.0:1" },
		"two clients":          func(p *Plan) { p.Clients[1] = "Alice" },
		"is reserved":          func(p *Plan) { p.Clients[1] = "duobft-rules.3" },
		"records no app":       func(p *Plan) { p.Rules = cluster.Rules{Engine: 1, App: "kv", Version: 1} },
		"is not allowed":       func(p *Plan) { p.Clients[1] = "../bob" },
	} {
		parent, p := t.TempDir(), plan(4)
		spoil(&p)
		_, err := Init(filepath.Join(parent, "cluster"), p)
		wantInvalid(t, err, phrase)
		if left := must(os.ReadDir(parent)); len(left) > 0 {
			t.Errorf("%s: left %v", phrase, left)
		}
	}
}

func TestInitNeverOverwrites(t *testing.T) {
	for _, name := range []string{"replica-9", "client-bob", ClusterFile} {
		dir := t.TempDir()
		write(t, filepath.Join(dir, name), "mine")
		_, err := Init(dir, plan(4))
		wantInvalid(t, err, "never overwrites")
		if len(must(os.ReadDir(dir))) != 1 || read(filepath.Join(dir, name)) != "mine" {
			t.Errorf("%s: the directory changed", name)
		}
	}
}

func TestFailedInstallLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "second"), "appeared after the check")
	if err := install(dir, []dirSpec{{name: "first"}, {name: "second"}}); err == nil {
		t.Error("installed over a file")
	}
	if left := must(os.ReadDir(dir)); len(left) != 1 || read(filepath.Join(dir, "second")) != "appeared after the check" {
		t.Errorf("left %v", left)
	}
}

func asUTF16(order binary.AppendByteOrder, text string) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return string(raw)
}

func TestCosmeticEditsChangeNothing(t *testing.T) {
	dir, _ := fresh(t)
	dir = ReplicaDir(dir, 0)
	want := must(LoadReplica(dir))
	for name, edit := range map[string]func(string) string{
		"mark":           func(s string) string { return "\uFEFF" + s },
		"crlf":           func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
		"cr":             func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"utf-16":         func(s string) string { return asUTF16(binary.LittleEndian, "\uFEFF"+s) },
		"utf-16 be":      func(s string) string { return asUTF16(binary.BigEndian, "\uFEFF"+s) },
		"bare utf-16":    func(s string) string { return asUTF16(binary.LittleEndian, s) },
		"bare utf-16 be": func(s string) string { return asUTF16(binary.BigEndian, s) },
		"latin-1":        func(s string) string { return "# Z\xfcrich\n" + s },
		"reordered": func(s string) string {
			first := regexp.MustCompile(`(?s)\[\[replica\]\]\n.*?\n\n`).FindString(s)
			return strings.Replace(s, first, "", 1) + first
		},
	} {
		for _, file := range []string{ClusterFile, ReplicaFile, IdentityKeyFile} {
			path := filepath.Join(dir, file)
			clean := read(path)
			write(t, path, edit(clean))
			if got, err := LoadReplica(dir); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s, %s: %v", name, file, err)
			}
			write(t, path, clean)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	root, config := fresh(t)
	dir := ReplicaDir(root, 0)
	key := config.Replicas[1].USIG.String()
	for _, c := range []struct{ file, old, replacement, phrase string }{
		{ClusterFile, "format = 1", "format = 1\nwindw = 3", `line 5: unknown setting "windw"`},
		{ClusterFile, "address =", "host =", `unknown setting "replica.host"`},
		{ClusterFile, "format = 1", "format = 2\nnovelty = 1", "has format 2"},
		{ClusterFile, "format = 1", "", "has no format"},
		{ClusterFile, "faults = 1", "", "faults is missing"},
		{ClusterFile, "faults = 1", `faults = "1"`, "wrong type"},
		{ClusterFile, "faults = 1", "faults =\u00a01", "no-break space"},
		{ClusterFile, "faults = 1", "faults = 2", "too few"},
		{ClusterFile, `votes = "all"`, "votes = all", "straight quotes"},
		{ClusterFile, "id = 1\n", "id = 0\n", "repeated, out of order or out of range"},
		{ClusterFile, key, key[2:], "not 64 hexadecimal digits"},
		{ClusterFile, key, "01" + strings.Repeat("0", 62), "not a sound"},
		{ClusterFile, key, config.Clients[0].Key.String(), "is the same as the USIG key of replica 1"},
		{ReplicaFile, "format = 2", "format = 3", "has format 3"},
		{ReplicaFile, "view_timeout", "timeout", `unknown setting "timeout"`},
		{ReplicaFile, `"1s"`, `"soon"`, "write a duration"},
		{ReplicaFile, "# listen = \"127.0.0.1:", "listen = \"", "write host:port"},
		{ReplicaFile, "id = 0", "id = -4", "out of range"},
		{ReplicaFile, "id = 0", "id = 1", "is the key of replica 0"},
		{USIGKeyFile, "BEGIN", "", "not an Ed25519 private key"},
	} {
		path := filepath.Join(dir, c.file)
		clean := read(path)
		write(t, path, strings.Replace(clean, c.old, c.replacement, 1))
		_, err := LoadReplica(dir)
		wantInvalid(t, err, c.phrase)
		write(t, path, clean)
	}
}

func TestAnotherClustersKeys(t *testing.T) {
	other, _ := fresh(t)
	for _, file := range []string{"replica-0/" + IdentityKeyFile, "replica-0/" + USIGKeyFile} {
		dir, _ := fresh(t)
		write(t, filepath.Join(dir, file), read(filepath.Join(other, file)))
		_, err := LoadReplica(ReplicaDir(dir, 0))
		wantInvalid(t, err, filepath.Base(file))
		if !errors.Is(err, ErrUnlistedKey) {
			t.Errorf("%s: %v", file, err)
		}
	}
}

func TestWrongDirectory(t *testing.T) {
	dir, _ := fresh(t)
	for path, phrase := range map[string]string{
		dir:                          "holds a whole cluster",
		ReplicaDir(dir, 0):           "is not a client's directory",
		filepath.Join(dir, "absent"): "does not exist",
		t.TempDir():                  "cluster.toml is missing",
	} {
		_, err := LoadClient(path)
		wantInvalid(t, err, phrase)
	}
}
