package node

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// tryObserve starts an observer, whose metrics are then those of the id pebblestore.Observer.
func (f *fleet) tryObserve(clientDir, dir string) (*Node, error) {
	metrics := newListener(f.t)
	n, err := Observe(dir, Options{
		ClientDir: clientDir, App: f.app, Application: f.application, MetricsListener: metrics, Dial: f.dial, Log: slog.New(slog.NewTextHandler(f, nil)),
	})
	if err == nil {
		f.metrics[pebblestore.Observer] = metrics.Addr().String()
		f.t.Cleanup(func() { _ = n.Stop() }) // the tests that expect no failure check that
	}
	return n, err
}

func (f *fleet) observe(clientDir, dir string) *Node {
	f.t.Helper()
	n, err := f.tryObserve(clientDir, dir)
	must(f.t, err)
	return n
}

// firstClientDir returns a new copy of the client's directory that knows of no change.
func (f *fleet) firstClientDir() string {
	dir := f.t.TempDir()
	for _, name := range []string{clusterdir.ClusterFile, clusterdir.ClientKeyFile} {
		must(f.t, os.WriteFile(filepath.Join(dir, name), []byte(read(f.t, filepath.Join(clusterdir.ClientDir(f.dir), name))), 0o600))
	}
	return dir
}

// wantTransfers requires the latest observer to have installed so many snapshots.
func (f *fleet) wantTransfers(count int) {
	f.t.Helper()
	if got := f.series(pebblestore.Observer, "transfers_completed_total"); got != strconv.Itoa(count) {
		f.t.Fatalf("the observer has installed %s snapshots, want %d", got, count)
	}
}

func TestObserverFollowsRestartsAndChanges(t *testing.T) {
	t.Parallel()
	f := newFleetFrom(t, 4, clusterdir.Plan{ViewTimeout: replica.DefaultViewTimeout})
	f.app = tally
	f.start(0, 1, 2, 3)
	must(t, f.step())
	clientDir, dir := f.firstClientDir(), filepath.Join(t.TempDir(), "new", "data")
	n := f.observe(clientDir, dir)
	f.wantFresh(n)
	f.wantOwnClient(n)
	f.awaitProbe(pebblestore.Observer, "/readyz", 200, "ok")
	f.awaitSeries(pebblestore.Observer, "member 0", "peers_up 4", "final_height "+some, `replica_info\{.*replica_id="observer".*\} 1`)
	f.awaitSeries(0, "observers_connected 1")
	f.wantTransfers(0)
	if _, err := f.tryObserve(clientDir, dir); !errors.Is(err, pebblestore.ErrInUse) {
		t.Fatalf("a second observer in the directory gave %v", err)
	}

	must(t, n.Stop())
	f.awaitSeries(0, "observers_connected 0")
	must(t, f.step())
	n = f.observe(clientDir, dir)
	f.wantFresh(n)
	f.awaitProbe(pebblestore.Observer, "/readyz", 200, "ok")

	heir := f.prepare(4)
	f.start(4)
	f.change(func(next *cluster.Config) { next.Replicas = append(next.Replicas[1:], heir) })
	f.wantFresh(n)
	f.wantOwnClient(n)
	f.wantTransfers(0)

	// It misses two changes, and comes back with a client's directory that is ahead of its own.
	must(t, n.Stop())
	f.change(f.rotate(1))
	must(t, f.step())
	f.change(func(next *cluster.Config) { next.Replicas = next.Replicas[3:] })
	f.awaitLog(3, "may be stopped")
	n = f.observe(clusterdir.ClientDir(f.dir), dir)
	f.wantFresh(n)
	f.wantTransfers(1)

	// This directory is behind, and every replica that it knows is gone.
	must(t, n.Stop())
	f.stop(0, 1, 2, 3)
	n = f.observe(f.firstClientDir(), dir)
	f.wantFresh(n)
	f.wantTransfers(0)

	must(t, n.Stop())
	must(t, os.RemoveAll(filepath.Join(dir, clusterdir.ObserverStore)))
	must(t, os.Mkdir(filepath.Join(dir, clusterdir.ObserverStore), 0o700))
	n = f.observe(clientDir, dir)
	f.wantFresh(n)
	f.wantTransfers(1)

	// With no member left, it still has its copy.
	must(t, n.Stop())
	f.stop(4)
	n = f.observe(clientDir, dir)
	if got, err := readCount(f.ctx, n, wire.Final, true); err != nil || got != f.counted {
		t.Fatalf("a stale read gave %d, want %d: %v", got, f.counted, err)
	}
	f.awaitProbe(pebblestore.Observer, "/readyz", 503, "this observer hears 0 of the 1 members")
	must(t, n.Stop())
}

func TestObserverFetchesASnapshotOnceTheLogIsPruned(t *testing.T) {
	t.Parallel()
	f := newFleetFrom(t, 1, clusterdir.Plan{Settings: cluster.Settings{CheckpointBytes: 1}})
	f.app = tally
	f.start(0)
	for range 12 { // each block is a checkpoint
		must(t, f.step())
	}
	f.awaitSeries(0, `checkpoint_height [1-9]\d+`)
	n := f.observe(clusterdir.ClientDir(f.dir), t.TempDir())
	f.wantFresh(n)
	f.wantOwnClient(n)
	f.awaitSeries(pebblestore.Observer, "transfers_completed_total "+some, fmt.Sprint("view_timeout_seconds ", viewTimeout.Seconds()))
}

func TestFaultyMembersCannotSetAnObserversViewTimeout(t *testing.T) {
	survey := clientcore.Survey{Config: fourReplicas, Errors: []error{nil, nil, io.EOF, io.EOF}}
	for _, timeout := range []time.Duration{time.Hour, time.Second, 2 * time.Second, 0} {
		survey.Infos = append(survey.Infos, wire.Info{Details: &wire.Details{ViewTimeout: timeout}})
	}
	for _, want := range []time.Duration{0, 2 * time.Second} {
		if got := medianViewTimeout(survey); got != want {
			t.Errorf("got %v, want %v", got, want)
		}
		survey.Errors[2] = nil
	}
}

func TestObserverNeedsPermissionAndTheRightProgram(t *testing.T) {
	t.Parallel()
	names := state.Application{Name: "names", Version: 1}
	f := newFleetUnder(t, 1, names.Rules())
	f.application = state.Application{Name: "names", Version: 2}
	f.start(0)
	clientDir, dir := f.firstClientDir(), t.TempDir()
	allow := func(allowed bool) { f.change(func(next *cluster.Config) { next.Clients[0].Observer = allowed }) }
	wantRefusal := func(err, want error, words string) {
		t.Helper()
		if wantReason(t, err, words); !errors.Is(err, want) {
			t.Fatalf("got %v, want %v", err, want)
		}
	}

	f.application = state.Application{Name: "other"}
	_, err := f.tryObserve(clientDir, dir)
	wantRefusal(err, cluster.ErrWrongProgram, "cannot run the observer")
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		t.Fatalf("a refused observer left %v", entries)
	}

	f.application = names
	n := f.observe(clientDir, dir)
	f.wantFresh(n)
	allow(false)
	<-n.Done()
	wantRefusal(n.Err(), client.ErrNotAuthorized, "`duobft client allow-observer client --admin DIR`")
	_, err = f.tryObserve(clientDir, dir)
	wantRefusal(err, client.ErrNotAuthorized, "`duobft client allow-observer client --admin DIR`")

	allow(true) // which neither directory knows
	n = f.observe(clientDir, dir)
	f.wantFresh(n)

	f.change(func(next *cluster.Config) { next.Rules.Version = 2 })
	<-n.Done()
	wantRefusal(n.Err(), cluster.ErrTooOld, "start a newer program on "+dir)
	f.application.Version = 2
	f.wantFresh(f.observe(clientDir, dir))
}

func listFiles(t *testing.T, dir string) (files []string) {
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			files = append(files, fmt.Sprint(path, info.Size(), info.ModTime()))
		}
		return err
	}))
	return files
}

func TestObserverLeavesOtherDirectoriesAlone(t *testing.T) {
	f, other, foreign := newFleet(t, 1), newFleet(t, 1), t.TempDir()
	must(t, other.observe(clusterdir.ClientDir(other.dir), foreign).Stop())
	clientDir := clusterdir.ClientDir(f.dir)
	for dir, words := range map[string]string{
		f.path(0): "the cluster's replica",
		filepath.Join(f.path(0), clusterdir.DataDir): "may be a replica's store",
		clientDir: "the cluster's client",
		filepath.Join(clientDir, clusterdir.ClientKeyFile): "not a directory",
		foreign: "of another cluster",
	} {
		before := listFiles(t, dir)
		_, err := f.tryObserve(clientDir, dir)
		if wantReason(t, err, words); !slices.Equal(before, listFiles(t, dir)) {
			t.Errorf("%s was changed", dir)
		}
	}
}
