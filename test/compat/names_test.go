//go:build processes

package compat

import (
	"context"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/ops/bench"
	"github.com/duobft/duobft/test/proctest"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
)

const namesFile = "testdata/names.txt"

// names is a set of lines, each a thing that a user's script may rely on.
type names map[string]bool

// TestNames asks the real programs for their commands, flags, JSON fields and metrics.
func TestNames(t *testing.T) {
	t.Parallel()
	present := names{}
	for _, program := range []string{"duobft", usigProgram, labProgram} {
		present.addCommand(t, program)
	}
	c := proctest.Start(t, 4)
	present.addJSON(t, "bench", c.Run("bench", "--json", "--duration", "1s", "--clients", "1").OK(t), reflect.TypeFor[bench.Result]())
	present.addJSON(t, "status", c.Run("status", "--json").OK(t), reflect.TypeFor[client.Status]())
	present.addJSON(t, "version", proctest.Run(t, "version", "--json").OK(t), nil)

	for _, args := range [][]string{{"put", "k", "1"}, {"get", "k"}, {"add", "k", "1"}, {"cas", "k", "2", "3"}, {"list", "k"}, {"del", "k"}} {
		present.addJSON(t, args[0], c.Run(args[0], append(args[1:], "--json")...).OK(t), nil)
	}
	for _, role := range []string{"member", "client", "admin"} {
		present.addJSON(t, role+" list", proctest.Run(t, role, "list", "--json", "--dir", c.ClientDir()).OK(t), nil)
	}

	addresses := proctest.Reserve(t, 3).Addresses
	c.Stop(3)
	proctest.Command{Args: []string{"serve", "--dir", c.ReplicaDir(3), "--metrics", addresses[0]}}.Start(t)
	present.addMetrics(t, "serve", addresses[0])
	proctest.Command{Args: []string{"gateway", "--dir", c.ClientDir(), "--listen", addresses[1], "--metrics", addresses[2]}}.Start(t)
	failOneCall(t, addresses[1])
	present.addMetrics(t, "gateway", addresses[2])

	if *record {
		check(t, os.WriteFile(namesFile, []byte(strings.Join(slices.Sorted(maps.Keys(present)), "\n")+"\n"), 0o644))
	}
	listed, err := os.ReadFile(namesFile)
	check(t, err)
	for name := range strings.SplitSeq(strings.TrimSpace(string(listed)), "\n") {
		if !present[name] {
			t.Errorf("%q is gone, and users may rely on it: bring it back", name)
		}
		delete(present, name)
	}
	if len(present) > 0 {
		t.Logf("new, and not yet recorded: %q", slices.Sorted(maps.Keys(present)))
	}
}

var (
	commandList = regexp.MustCompile(`(?m)^[A-Z].*:\n((?:  [a-z][a-z-]* +[A-Za-z].*\n)+)`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )?(--[a-z][a-z0-9-]*) `)
)

// addCommand follows a command's help to its flags and subcommands.
func (n names) addCommand(t *testing.T, path ...string) {
	command := strings.Join(path, " ")
	n["command "+command] = true
	help := proctest.Command{Program: path[0], Args: slices.Concat(path[1:], []string{"--help"})}.Run(t).OK(t)
	if _, usage, found := strings.Cut(help, "Usage:"); found {
		help = usage
	}
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		for _, flag := range match[1:] {
			if flag != "" && match[2] != "--help" {
				n["flag "+command+" "+flag] = true
			}
		}
	}
	for _, list := range commandList.FindAllStringSubmatch(help, -1) {
		for line := range strings.Lines(list[1]) {
			if name := strings.Fields(line)[0]; name != "help" && name != path[0] && !strings.HasPrefix(list[0], "Examples:") {
				n.addCommand(t, slices.Concat(path, []string{name})...)
			}
		}
	}
}

// addJSON takes the fields of real output, and from its type those that appear only at times.
func (n names) addJSON(t *testing.T, command, output string, declared reflect.Type) {
	var value any
	check(t, json.Unmarshal([]byte(output), &value))
	n.addValue("json "+command+" ", value)
	if declared != nil {
		n.addType("json "+command+" ", declared)
	}
}

func (n names) addValue(path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			n[path+"."+name] = true
			n.addValue(path+"."+name, field)
		}
	case []any:
		for _, element := range value {
			n.addValue(path+"[]", element)
		}
	}
}

func (n names) addType(path string, declared reflect.Type) {
	switch declared.Kind() {
	case reflect.Struct:
		for field := range declared.Fields() {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && name != "-" {
				n[path+"."+name] = true
				n.addType(path+"."+name, field.Type)
			}
		}
	case reflect.Slice:
		n.addType(path+"[]", declared.Elem())
	case reflect.Pointer:
		n.addType(path, declared.Elem())
	}
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (duobft_\w+ \w+)$`)
	metricSample = regexp.MustCompile(`(?m)^(duobft_\w+?)(?:_bucket|_sum|_count)?\{(.*)\} `)
	metricLabel  = regexp.MustCompile(`(\w+)="[^"]*"`)
)

// addMetrics takes DuoBFT's own metrics, with their types and the names of their labels.
func (n names) addMetrics(t *testing.T, command, address string) {
	var page []byte
	proctest.Eventually(t, command+" to be ready", func() bool {
		if fetch("http://"+address+"/readyz") != nil {
			page = fetch("http://" + address + "/metrics")
		}
		return page != nil
	})
	for _, match := range metricType.FindAllStringSubmatch(string(page), -1) {
		n["metric "+command+" "+match[1]] = true
	}
	for _, sample := range metricSample.FindAllStringSubmatch(string(page), -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(sample[2], -1) {
			if label[1] != "le" {
				n["metric "+command+" "+sample[1]+"{"+label[1]+"}"] = true
			}
		}
	}
}

// failOneCall makes the gateway's metrics of calls appear.
func failOneCall(t *testing.T, address string) {
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	check(t, err)
	defer func() { _ = conn.Close() }()
	ctx, cancel := context.WithTimeout(t.Context(), proctest.Patience)
	defer cancel()
	if _, err := etcdserverpb.NewKVClient(conn).Put(ctx, &etcdserverpb.PutRequest{}, grpc.WaitForReady(true)); status.Code(err) != codes.InvalidArgument {
		t.Fatalf("a put without a key gave %v", err)
	}
}

// fetch is nil unless the answer is 200.
func fetch(url string) []byte {
	response, err := (&http.Client{Timeout: proctest.Patience}).Get(url)
	if err != nil {
		return nil
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		return nil
	}
	return body
}
