package node

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func counter(version int) state.Application {
	return state.Application{Name: "counter", Version: version}
}

func wantRefusal(t *testing.T, err, want error, words ...string) {
	t.Helper()
	if !errors.Is(err, want) || strings.Contains(err.Error(), "recovering") {
		t.Fatalf("got %v, want %v", err, want)
	}
	for _, w := range words {
		wantReason(t, err, w)
	}
}

func TestProgramIsRefusedBeforeTheStoreIsMade(t *testing.T) {
	for _, role := range []string{"member", "joiner", "leaver"} {
		for want, application := range map[error]state.Application{cluster.ErrWrongProgram: {Name: "bank", Version: 2}, cluster.ErrTooOld: counter(1)} {
			o := newOptions(t)
			config := o.Replica.Config
			config.Rules, o.Application = counter(2).Rules(), application
			if role == "leaver" {
				config.Leavers = config.Replicas
			}
			if role != "member" {
				config.Replicas = []cluster.Replica{{ID: 1, Identity: public(crypt.Seed{9})}}
			}
			n, err := start(o, newFakeCore)
			if role == "leaver" {
				must(t, err)
				must(t, n.Stop())
				continue
			}
			wantRefusal(t, err, want, o.Replica.Dir)
			if errors.Is(want, cluster.ErrWrongProgram) {
				wantRefusal(t, err, want, `the program of "counter"`, "later rename")
			}
			if files, err := os.ReadDir(filepath.Join(o.Replica.Dir, clusterdir.DataDir)); err != nil || len(files) != 1 || files[0].Name() != clusterdir.NewStoreMarker {
				t.Errorf("a %s left %v, %v", role, files, err)
			}
		}
	}
}

func TestOnlyTheDefaultNameMayBeAnOversight(t *testing.T) {
	for _, c := range []struct{ program, recorded string }{{"bank", "kv"}, {"kv", "bank"}, {"shop", "bank"}} {
		cure := wrongProgramCure(c.program, c.recorded)
		for _, command := range []string{"init", "upgrade"} {
			if strings.Contains(cure, "`duobft "+command+" --app "+c.program+"`") != (c.recorded == "kv") {
				t.Errorf("%+v: %s", c, cure)
			}
		}
	}
}

func TestStateOfANamelessProgramIsRefused(t *testing.T) {
	f := newFleetUnder(t, 1, counter(1).Rules())
	f.start(0)
	must(t, f.step())
	f.change(func(*cluster.Config) {})
	f.awaitLog(0, `configuration=1 rules="engine 2, counter 1"`)
	f.stop(0)
	if lines := strings.Count(f.log.String(), "cannot be checked"); lines != 1 {
		t.Errorf("%d lines say that the program cannot be checked", lines)
	}
	f.application = state.Application{Name: "counter", Marker: []byte("marker")}
	wantRefusal(t, f.tryStart(0), cluster.ErrWrongProgram, f.path(0), "run the program that wrote the state")
}

// storeFormat reads the format of a stopped replica's store.
func (f *fleet) storeFormat(id int) uint32 {
	store, err := pebblestore.Open(pebblestore.Options{Dir: filepath.Join(f.path(id), clusterdir.DataDir), Cluster: f.history().First().ID, Replica: id})
	must(f.t, err)
	stamp, _, err := store.Get([]byte{storage.StampPrefix})
	must(f.t, errors.Join(err, store.Close()))
	return binary.BigEndian.Uint32(stamp)
}

func TestOldProgramStopsAtTheUpgradeAndANewOneGoesOn(t *testing.T) {
	t.Parallel()
	f := newFleetUnder(t, 1, cluster.FirstRules)
	f.application = counter(1)
	f.start(0)
	must(t, f.step())
	f.awaitSeries(0, `rules_info\{application="",engine="1",version="1"\} 1`, `program_info\{application="counter",engine="2",version="1"\} 1`,
		"rules_engine_version 1", "program_engine_version 2", "view_timeout_seconds 0.4")
	if f.stop(0); f.storeFormat(0) != 1 {
		t.Fatal("the first release cannot open a store from before the upgrade")
	}

	f.start(0)
	f.change(func(next *cluster.Config) { next.Rules = counter(2).Rules() }) // only the replica that stops can confirm it
	eventually(t, "the replica stops", func() bool { return ended(f.nodes[0].Done()) })
	wantRefusal(t, f.nodes[0].Err(), cluster.ErrTooOld, "stopped at configuration 1", "version 2 of counter", "newer program")
	delete(f.nodes, 0)
	if f.storeFormat(0) != 2 || f.load(0).History.Epoch() != (membership.Epoch{Config: 1}) {
		t.Fatal("the handover or the new format was not stored")
	}

	f.application = counter(2)
	f.application.Migrations = map[int]state.Migration{2: func(*state.Tx, []byte, []byte) error { return errors.New("no such form") }}
	f.start(0)
	must(t, f.step())
	f.awaitSeries(0, "rules_application_version 2", "program_application_version 2", "migrated_version 1", "migration_failed 1")
	survey, err := f.client.Survey(f.ctx)
	must(t, errors.Join(err, survey.Errors[0]))
	if d := survey.Infos[0].Details; d.Build == "" || d.Program != f.exchange(0).Program || d.Program != counter(2).Rules() {
		t.Errorf("it says %+v", d)
	}
}

func TestDivergedReplicaIsFoundAndRepairedWhileIdle(t *testing.T) {
	t.Parallel()
	f, seen := newFleet(t, 4), make(chan struct{})
	repair := sync.OnceFunc(func() { close(seen) })
	defer repair()
	f.onLog = func(line string) {
		if strings.Contains(line, "fetching a snapshot") {
			<-seen // or the repair could be over before the test has looked
		}
	}
	f.start(0, 1, 2)
	f.app = func(tx *state.Tx, command []byte) ([]byte, error) {
		tx.Set([]byte("stray"), command)
		return count(tx, command)
	}
	f.start(3)
	f.awaitProbe(3, "/readyz", 200, "ok")
	must(t, f.step())

	f.awaitProbe(3, "/readyz", 503, "differs from the quorum's")
	f.awaitSeries(3, "divergences_total 1", "repairing 1", "ready 0")
	f.awaitLog(3, "state differs from the quorum's")
	repair()
	f.awaitSeries(3, "transfers_completed_total 1", "repairing 0", "peers_differing 0", "ready 1")
	f.awaitOneState()
	f.awaitDivergences(0, 0, 0, 0, 1)
	f.change(func(*cluster.Config) {})
	f.awaitDivergences(1, 0, 0, 0, 1)

	f.stop(3)
	f.app = count
	f.start(3)
	must(t, f.step())
	f.awaitOneState()
	f.awaitSeries(3, "divergences_total 0", "transfers_started_total 0", "ready 1")
}

func TestRightProgramFinishesTheRepair(t *testing.T) {
	t.Parallel()
	f := newFleet(t, 4)
	f.start(0, 1, 2)
	f.app = func(*state.Tx, []byte) ([]byte, error) { return nil, nil }
	f.start(3)
	must(t, f.step())
	f.awaitLog(3, "state differs from the quorum's")
	f.stop(3)
	f.app = count
	f.start(3)
	f.awaitOneState()
	f.awaitProbe(3, "/readyz", 200, "ok")
}

func TestReplicasThatAllDifferAreNotReady(t *testing.T) {
	t.Parallel()
	f := newFleet(t, 4)
	for id := range 4 {
		f.app = func(tx *state.Tx, command []byte) ([]byte, error) {
			tx.Set([]byte("id"), []byte{byte(id)})
			return count(tx, command)
		}
		f.start(id)
	}
	must(t, f.step())
	f.awaitProbe(0, "/readyz", 503, "may not be deterministic")
	f.awaitSeries(0, "peers_differing 3", "repairing 0", "ready 0")
}

// awaitDivergences waits until the replicas report these counts in a configuration.
func (f *fleet) awaitDivergences(configuration uint64, want ...uint64) {
	f.t.Helper()
	eventually(f.t, "the replicas report their divergences", func() bool {
		survey, err := f.client.Survey(f.ctx)
		must(f.t, err)
		return survey.Config.Number == configuration && slices.EqualFunc(survey.Infos, want, func(info wire.Info, count uint64) bool {
			return info.Details != nil && info.Details.Divergences == count
		})
	})
}

// awaitOneState waits until all replicas have one state, and none is repairing it.
func (f *fleet) awaitOneState() {
	f.t.Helper()
	eventually(f.t, "all replicas have one state", func() bool {
		survey, err := f.client.Survey(f.ctx)
		must(f.t, err)
		for i, info := range survey.Infos {
			if survey.Errors[i] != nil || info.Repairing || info.StateDigest != survey.Infos[0].StateDigest {
				return false
			}
		}
		return true
	})
}
