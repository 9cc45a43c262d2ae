package client_test

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const waitLimit = 30 * time.Second

// counter counts the commands "add", "emit" and "fail", though the last then fails. "emit" also emits
// the count. It answers "count" with the count and "who" with the caller, and echoes anything else.
func counter(tx *duobft.Tx, command []byte) ([]byte, error) {
	switch text := string(command); text {
	case "who":
		return []byte(tx.Caller()), nil
	case "count":
		count, _ := tx.Get([]byte("count"))
		return count, nil
	case "add", "emit", "fail", "emit and fail":
		old, _ := tx.Get([]byte("count"))
		n, _ := strconv.Atoi(string(old))
		count := []byte(strconv.Itoa(n + 1))
		tx.Set([]byte("count"), count)
		if strings.HasPrefix(text, "emit") {
			tx.Emit("count", count)
		}
		if strings.HasSuffix(text, "fail") {
			return nil, errors.New("told to fail")
		}
		return count, nil
	}
	return command, nil
}

func limited(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
	t.Cleanup(cancel)
	return ctx
}

func expect(t *testing.T, c *client.Client, level client.Level, command, want string) {
	t.Helper()
	if got, err := c.Do(limited(t), []byte(command), level); err != nil || string(got) != want {
		t.Fatalf("%q at %v gave %q, %v; want %q", command, level, got, err, want)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(waitLimit); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func awaitAgreement(t *testing.T, c *client.Client) {
	t.Helper()
	eventually(t, "all replicas have the same final state", func() bool {
		status, err := c.Status(limited(t))
		return err == nil && !slices.ContainsFunc(status.Replicas, func(r client.ReplicaStatus) bool {
			first := status.Replicas[0]
			return !r.Reachable || r.FinalHeight == 0 || r.FinalHeight != first.FinalHeight || r.StateDigest != first.StateDigest
		})
	})
}

func TestCommands(t *testing.T) {
	cluster := duobfttest.Start(t, counter, duobfttest.WithClients("alice", "bob"))
	c, ctx := cluster.Client("alice"), limited(t)
	expect(t, c, client.Hybrid, "add", "1")
	expect(t, c, client.BFT, "add", "2")

	for _, level := range []client.Level{client.Hybrid, client.BFT} {
		_, err := c.Do(ctx, []byte("fail"), level)
		if refusal, ok := errors.AsType[*client.AppError](err); !ok || refusal.Message != "told to fail" {
			t.Errorf("a failing command at %v gave %v", level, err)
		}
	}

	command := []byte("add")
	call, err := c.Submit(ctx, command)
	if err != nil {
		t.Fatal(err)
	}
	copy(command, "who") // the buffer is ours again
	for _, level := range []client.Level{client.Hybrid, client.BFT, client.Hybrid} {
		if got, err := call.Wait(ctx, level); err != nil || string(got) != "3" {
			t.Errorf("at %v got %q, %v", level, got, err)
		}
	}

	expect(t, c, client.Strongest, "", "")
	expect(t, c, client.Strongest, "who", "alice")
	expect(t, cluster.Client("bob"), client.Strongest, "who", "bob")
	largest := bytes.Repeat([]byte{7}, wire.MaxCommand)
	if got, err := c.Do(ctx, largest, client.BFT); err != nil || !bytes.Equal(got, largest) {
		t.Errorf("the largest command gave %d bytes, %v", len(got), err)
	}
	if _, err := c.Do(ctx, nil, client.Level(7)); err == nil {
		t.Error("Do took an unknown level")
	}
	if _, err := call.Wait(ctx, client.Level(7)); err == nil {
		t.Error("Wait took an unknown level")
	}
	if c.Alarm() {
		t.Error("a sound cluster raised the alarm")
	}
}

func TestMinBFTHasOneLevel(t *testing.T) {
	c := duobfttest.Start(t, counter, duobfttest.WithMinBFT(), duobfttest.WithReplicas(3)).Client("")
	if _, err := c.Do(limited(t), []byte("add"), client.BFT); !errors.Is(err, client.ErrNoBFT) {
		t.Errorf("asking for BFT gave %v", err)
	}
	expect(t, c, client.Hybrid, "add", "1")
	expect(t, c, client.Strongest, "add", "2")
}

// Each "add" returns the count, so the answers are 1 to n only if each ran once.
func TestExactlyOnceThroughFailures(t *testing.T) {
	cluster := duobfttest.Start(t, counter, duobfttest.WithViewTimeout(300*time.Millisecond))
	clients := []*client.Client{cluster.Client(""), cluster.Client("")}
	ctx, cancel := context.WithTimeout(t.Context(), 4*waitLimit)
	var (
		mu      sync.Mutex
		counts  []int
		stop    atomic.Bool
		callers sync.WaitGroup
	)
	defer callers.Wait()
	defer cancel()
	for i := range 40 {
		callers.Go(func() {
			for !stop.Load() {
				got, err := clients[i%2].Do(ctx, []byte("add"), []client.Level{client.Hybrid, client.BFT}[i/2%2])
				if err != nil {
					t.Error(err)
					return
				}
				n, _ := strconv.Atoi(string(got))
				mu.Lock()
				counts = append(counts, n)
				mu.Unlock()
			}
		})
	}
	answered := func() int {
		mu.Lock()
		defer mu.Unlock()
		return len(counts)
	}
	progress := func(when string) {
		t.Helper()
		goal := answered() + 200
		eventually(t, "commands are answered "+when, func() bool { return answered() >= goal })
	}

	progress("at first")
	cluster.Stop(0)
	progress("without the first primary")
	cluster.Restart(0)
	cluster.Stop(1)
	progress("with the first primary back and the second gone")
	for i := range 4 {
		cluster.Stop(i)
	}
	for i := range 4 {
		cluster.Restart(i)
	}
	progress("after all have restarted")
	stop.Store(true)
	callers.Wait()

	slices.Sort(counts)
	for i, n := range counts {
		if n != i+1 {
			t.Fatalf("answer %d of %d, in order, is %d", i+1, len(counts), n)
		}
	}
	expect(t, clients[0], client.BFT, "add", strconv.Itoa(len(counts)+1))
	awaitAgreement(t, clients[0])
}

func TestRestartedReplicaCatchesUp(t *testing.T) {
	cluster := duobfttest.Start(t, counter)
	c := cluster.Client("")
	cluster.Stop(3)
	for n := range 50 {
		expect(t, c, client.BFT, "add", strconv.Itoa(n+1))
	}
	status, err := c.Status(limited(t))
	if err != nil || status.Faults != 1 || len(status.Replicas) != 4 {
		t.Fatalf("got %+v, %v", status, err)
	}
	for id, r := range status.Replicas {
		if r.ID != id || r.Reachable != (id != 3) || r.Reachable != (r.Error == "") || r.Primary != (r.Reachable && int(r.View%4) == id) {
			t.Errorf("replica %d is %+v", id, r)
		}
	}
	cluster.Restart(3)
	awaitAgreement(t, c)
	cluster.Stop(2) // now no quorum can do without replica 3
	expect(t, c, client.BFT, "add", "51")
}

func TestNoQuorum(t *testing.T) {
	cluster := duobfttest.Start(t, counter)
	c := cluster.Client("")
	expect(t, c, client.BFT, "add", "1")
	for i := 1; i < 4; i++ {
		cluster.Stop(i)
	}
	eventually(t, "a timeout names the stopped replicas", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		_, err := c.Do(ctx, []byte("add"), client.Hybrid)
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("one replica alone gave %v", err)
		}
		return errors.Is(err, client.ErrOutcomeUnknown) && strings.Count(err.Error(), " at 127.0.0.1:") == 3
	})

	call, err := c.Submit(t.Context(), []byte("add"))
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(c.Close(), c.Close()); err != nil {
		t.Fatal(err)
	}
	if _, err := call.Wait(limited(t), client.BFT); !errors.Is(err, client.ErrClosed) || !errors.Is(err, client.ErrOutcomeUnknown) {
		t.Errorf("a command cut off by Close gave %v", err)
	}
	if _, err := c.Do(limited(t), nil, client.BFT); !errors.Is(err, client.ErrClosed) || errors.Is(err, client.ErrOutcomeUnknown) {
		t.Errorf("a command after Close gave %v", err)
	}
	if _, err := c.Status(limited(t)); !errors.Is(err, client.ErrClosed) {
		t.Errorf("Status after Close gave %v", err)
	}
}

func TestStatusDoesNotHangOnASilentReplica(t *testing.T) {
	cluster := duobfttest.Start(t, counter)
	config, err := clusterdir.LoadConfig(cluster.ClientDir(""))
	if err != nil {
		t.Fatal(err)
	}
	c := cluster.Client("", client.WithDialer(func(ctx context.Context, address string) (net.Conn, error) {
		if address == config.Replicas[0].Address {
			<-ctx.Done()
		}
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}))
	expect(t, c, client.BFT, "add", "1") // the backups forward it
	status, err := c.Status(t.Context())
	if err != nil || status.Replicas[0].Reachable || !status.Replicas[1].Reachable {
		t.Errorf("got %+v, %v", status, err)
	}
}

func TestStrangersAreToldSo(t *testing.T) {
	own := duobfttest.Start(t, counter).ClientDir("")
	config, err := clusterdir.LoadConfig(own)
	if err != nil {
		t.Fatal(err)
	}
	var plan clusterdir.Plan
	plan.Faults = 1
	for _, r := range config.Replicas {
		plan.Addresses = append(plan.Addresses, r.Address)
	}
	other := t.TempDir()
	if _, err := clusterdir.Init(other, plan); err != nil {
		t.Fatal(err)
	}
	other = clusterdir.ClientDir(other)
	expectRefusal := func(who string) {
		t.Helper()
		c, err := client.Open(other)
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = c.Close() }()
		if _, err := c.Do(limited(t), []byte("add"), client.BFT); !errors.Is(err, client.ErrNotAuthorized) || errors.Is(err, client.ErrOutcomeUnknown) {
			t.Errorf("a command from %s gave %v", who, err)
		}
		if _, err := c.Status(limited(t)); !errors.Is(err, client.ErrNotAuthorized) {
			t.Errorf("Status from %s gave %v", who, err)
		}
	}
	expectRefusal("another cluster's directory")

	otherConfig, err := clusterdir.LoadConfig(other)
	if err != nil {
		t.Fatal(err)
	}
	file, err := os.ReadFile(filepath.Join(own, clusterdir.ClusterFile))
	if err != nil {
		t.Fatal(err)
	}
	install := func(file string) {
		t.Helper()
		if err := os.WriteFile(filepath.Join(other, clusterdir.ClusterFile), []byte(file), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	install(string(file))
	if _, err := client.Open(other); !errors.Is(err, client.ErrNotAuthorized) {
		t.Errorf("an unlisted key gave %v", err)
	}
	install(strings.Replace(string(file), config.Clients[0].Key.String(), otherConfig.Clients[0].Key.String(), 1))
	expectRefusal("a key listed only in its own file")
}

func TestNoGoroutineOutlivesTheCluster(t *testing.T) {
	before := runtime.NumGoroutine()
	t.Run("cluster", func(t *testing.T) {
		cluster := duobfttest.Start(t, counter)
		c := cluster.Client("")
		expect(t, c, client.Hybrid, "add", "1")
		cluster.Restart(2)
		awaitAgreement(t, c)
	})
	defer func() {
		if t.Failed() {
			stacks := make([]byte, 1<<16)
			t.Logf("%s", stacks[:runtime.Stack(stacks, true)])
		}
	}()
	eventually(t, "the goroutines have ended", func() bool { return runtime.NumGoroutine() <= before })
}
