package replica_test

import (
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// heavyMigration uses up a block's share of work for each record.
func heavyMigration(tx *state.Tx, _, _ []byte) error {
	for range 2 {
		tx.Set([]byte{0}, make([]byte, state.MaxValue))
		tx.Delete([]byte{0})
	}
	return nil
}

// withMigration restarts a cluster that has four records under a version that migrates them.
func withMigration(t *testing.T, migration state.Migration, settings ...setting) (*stage, *strings.Builder) {
	s, log := newStage(t, 4, settings...), &strings.Builder{}
	s.commit("a", "b", "c", "d")
	s.converge()
	s.pass(timeout)
	s.config.Rules = cluster.Rules{Engine: cluster.NewestEngine, App: "count", Version: 2}
	s.options.Application = state.Application{Name: "count", Version: 2, Migrations: map[int]state.Migration{2: migration}}
	s.options.Log = slog.New(slog.NewTextHandler(log, nil))
	for id := range s.nodes {
		s.restart(id)
	}
	return s, log
}

func (s *stage) migrated() bool {
	return s.agreed() && s.nodes[1].Info().Details.Migrated == 2
}

func (s *stage) expectIdle() {
	s.t.Helper()
	s.pass(timeout)
	height := s.nodes[1].Info().HybridHeight
	s.pass(3 * timeout)
	s.expect(s.nodes[1].Info().HybridHeight == height, "no more blocks")
}

func TestAnIdleClusterFinishesAMigration(t *testing.T) {
	for _, mode := range []cluster.Votes{cluster.VotesAll, cluster.VotesLinear} {
		s, log := withMigration(t, heavyMigration, votes(mode))
		s.within(timeout, "all records are migrated", s.migrated)
		s.expectIdle()
		s.expectNo(consensus.ViewRequested)
		s.expect(strings.Count(log.String(), "migrating the") == 4 && strings.Count(log.String(), "are migrated") == 4, "each logs the start and the end:\n%s", log)
	}
}

func TestAPrimaryThatStallsAMigrationIsReplaced(t *testing.T) {
	s, _ := withMigration(t, heavyMigration)
	s.flight = nil
	s.corrupt(0)
	s.within(5*timeout, "all records are migrated", s.migrated)
	s.expectView(1)
}

func TestAFailedMigrationIsReportedAndMakesNoMoreBlocks(t *testing.T) {
	s, log := withMigration(t, func(*state.Tx, []byte, []byte) error { return errors.New("no good") })
	s.expectIdle()
	details := s.nodes[1].Info().Details
	s.expect(details.Migrated == 1 && strings.Contains(details.MigrationError, "no good"), "the failure, not %+v", details)
	s.expect(strings.Count(log.String(), "no good") == 4, "each logs it once:\n%s", log)
}

func TestAMigrationRequestIsIgnoredWhenNoneIsDue(t *testing.T) {
	s, _ := withMigration(t, heavyMigration)
	s.within(timeout, "all records are migrated", s.migrated)
	s.pass(timeout)
	forward, found := latest[*wire.Forward](s, from(3))
	s.expect(found && forward.Request.Commands[0].System, "a migration request of replica 3")
	height := s.nodes[1].Info().HybridHeight
	s.corrupt(3).send(forward, 0, 1, 2)
	s.pass(3 * timeout)
	s.expect(s.nodes[1].Info().HybridHeight == height, "no block")
	s.expectNo(consensus.ViewRequested)
}

func TestAReplicaRefusesRulesOrAStateThatAreNotItsOwn(t *testing.T) {
	s := newStage(t, 4)
	s.commit("a")
	s.pass(timeout)
	s.crash(3)
	start := func(a state.Application) error {
		o := s.optionsOf(3)
		o.Application = a
		_, err := replica.New(o)
		return err
	}
	s.expect(errors.Is(start(state.Application{Name: "kv", Marker: []byte("b")}), cluster.ErrWrongProgram), "another application's state is refused")
	s.expect(start(state.Application{Name: "kv", Marker: []byte("a")}) == nil, "its own is not")
	s.config.Rules = cluster.Rules{Engine: cluster.NewestEngine, App: "count", Version: 2}
	s.expect(errors.Is(start(state.Application{Name: "kv", Version: 2}), cluster.ErrWrongProgram), "another name is refused")
	s.expect(errors.Is(start(state.Application{Name: "count"}), cluster.ErrTooOld), "an older version is refused")
}

func TestTheRightProgramStartsOnAStateThatIsBeingReplaced(t *testing.T) {
	o := outvotedAt(t, 3)
	o.options.Application.Marker = []byte("absent")
	o.restart(o.id)
	o.expect(o.Info().Repairing, "it goes on with the repair")
}

func TestAReplicaRefusesAForeignSnapshot(t *testing.T) {
	s := leftBehind(t)
	s.options.Application = state.Application{Name: "kv", Marker: []byte("absent")}
	s.nodes[3].store = memstore.New()
	s.start(3)
	var err error
	s.nodes[3].stopped = func(cause error) { err = cause }
	s.within(10*timeout, "it stops", func() bool { return err != nil })
	s.expect(errors.Is(err, cluster.ErrWrongProgram), "the wrong program, not %v", err)
}

func TestAPrimaryWithoutStateKeepsAMigrationGoing(t *testing.T) {
	s, _ := withMigration(t, func(tx *state.Tx, key, value []byte) error {
		if len(key) < 3 {
			tx.Set(append(key, 'x'), nil)
		}
		return heavyMigration(tx, key, value)
	})
	s.cut = either(chunks, is[*wire.StateDigest])
	primary := s.nodes[0]
	for _, peer := range []int{1, 2} {
		s.turn(primary, func() {
			primary.Receive(peer, wire.Envelope{Message: &wire.StateDigest{Slot: primary.Info().FinalHeight, Reply: true}})
		})
	}
	s.pass(3 * timeout)
	s.expect(primary.Info().Repairing && s.nodes[1].Info().Details.Migrated == 2, "the others finish while the primary is outvoted")
	s.expectNo(consensus.ViewRequested)
}
