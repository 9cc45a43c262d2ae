package conformance

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/test/proctest"
	clientv3 "go.etcd.io/etcd/client/v3"
)

func fetch(address, route string) string {
	response := must(http.Get("http://" + address + route))
	defer func() { _ = response.Body.Close() }()
	return string(must(io.ReadAll(response.Body)))
}

func TestGatewaysOnNodes(t *testing.T) {
	ctx, c := patient(t), proctest.Init(t, 4)
	addresses := proctest.Reserve(t, 2).Addresses
	observe := proctest.Command{Args: []string{
		"gateway", "--dir", c.ClientDir(), "--data", filepath.Join(t.TempDir(), "copy"), "--listen", addresses[0], "--metrics", addresses[1],
	}}
	observer := observe.Start(t)
	observer.WaitFor(t, "serving etcd's API")
	if fetch(addresses[1], "/readyz") == "ok\n" || fetch(addresses[1], "/healthz") != "ok\n" {
		t.Fatal("with no replica, the observer must be live and not ready")
	}
	c.Start(0, 1, 2)
	replica := startOnReplica(t, c, 3)
	proctest.Eventually(t, "the observer to be ready", func() bool { return fetch(addresses[1], "/readyz") == "ok\n" })

	writer, reader := connect(t, replica.address), connect(t, addresses[0])
	changes := reader.Watch(ctx, "k", clientv3.WithCreatedNotify())
	<-changes
	revision := must(writer.Put(ctx, "k", "v")).Header.Revision
	if r := <-changes; len(r.Events) != 1 || r.Events[0].Kv.ModRevision != revision {
		t.Fatalf("the observer's watch got %v, %v", r.Events, r.Err())
	}
	for address, etcd := range map[string]*clientv3.Client{c.Ports.Metrics[3]: writer, addresses[1]: reader} {
		if got := must(etcd.Get(ctx, "k")); len(got.Kvs) != 1 {
			t.Fatalf("read %v", got)
		}
		for _, name := range []string{"duobft_gateway_request_duration_seconds", "duobft_final_height"} {
			if !strings.Contains(fetch(address, "/metrics"), name) {
				t.Errorf("%s lacks %s", address, name)
			}
		}
	}

	<-writer.Watch(ctx, "k", clientv3.WithCreatedNotify()) // an open stream must not keep it from stopping
	c.Stop(3)
	observer.Signal(syscall.SIGTERM)
	observer.Result(t).OK(t)

	observer = observe.Start(t)
	observer.WaitFor(t, "the cluster answers")
	proctest.Run(t, "client", "forbid-observer", "client", "--admin", filepath.Join(c.Dir, "admin"), "--dir", c.ClientDir()).OK(t)
	observer.Result(t).Exits(t, 2, "the observer in", "observe")
}

func TestReadersFollowAnUpgrade(t *testing.T) {
	ctx, c := patient(t), proctest.Init(t, 4)
	c.Dir = filepath.Join(t.TempDir(), "first-engine")
	must(clusterdir.Init(c.Dir, clusterdir.Plan{Settings: cluster.Settings{Faults: 1}, Rules: cluster.FirstRules, Addresses: c.Ports.Addresses}))
	c.Start(0, 1, 2)
	gateways := []*clientv3.Client{connect(t, startOnReplica(t, c, 3).address), connect(t, startGateway(t, c).address)}
	proctest.Run(t, "gateway", "--dir", c.ClientDir(), "--listen", "127.0.0.1:0", "--data", t.TempDir()).Exits(t, 2, "duobft upgrade")
	native := c.Command("watch", "k", "--from", "1").Start(t)
	var watches []clientv3.WatchChan
	for _, etcd := range gateways {
		watches = append(watches, etcd.Watch(ctx, "k", clientv3.WithRev(1)))
	}
	// blocks writes a value, sees it arrive everywhere, and returns how many blocks some reads of it make.
	const reads = 10
	blocks := func(value string) uint64 {
		c.Run("put", "k", value).OK(t)
		native.WaitFor(t, "put k "+value)
		for _, changes := range watches {
			if r := <-changes; len(r.Events) != 1 || string(r.Events[0].Kv.Value) != value {
				t.Fatalf("got %v, %v; want %s", r.Events, r.Err(), value)
			}
		}
		before := c.Status().Replicas[0].FinalHeight
		for range reads {
			for _, etcd := range gateways {
				if got := must(etcd.Get(ctx, "k")); string(got.Kvs[0].Value) != value {
					t.Fatalf("read %v, want %s", got, value)
				}
			}
		}
		return c.Status().Replicas[0].FinalHeight - before
	}
	if made := blocks("before"); made < reads {
		t.Errorf("under the first engine, reads made only %d blocks", made)
	}
	c.Run("upgrade", "--admin", clusterdir.AdminDir(c.Dir)).OK(t)
	round := 0
	proctest.Eventually(t, "reads and watches to make no block", func() bool {
		round++
		return blocks(fmt.Sprint("after", round)) == 0
	})
}
