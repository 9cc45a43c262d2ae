package backup

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func TestARestoredClusterHasTheEventsAtTheirPositions(t *testing.T) {
	const commands = 3
	rules, dir := cluster.Rules{Engine: cluster.NewestEngine, Version: 1}, t.TempDir()
	data := func(command []byte) []byte { return bytes.Repeat(command, wire.MaxEvent/len(command)) }
	r := newRigUnder(t, rules, commands, func(tx *state.Tx, command []byte) ([]byte, error) {
		tx.Emit(string(command), data(command))
		return nil, nil
	})
	file := r.file(t)
	must(t, check(t, file, r.first))

	plan := clusterdir.Plan{Settings: r.header.Config.Settings, Rules: rules, Addresses: []string{"localhost:1"}}
	plan.Faults = 0
	var err error
	plan.Genesis, err = r.header.Genesis(plan.Settings)
	must(t, err)
	_, err = clusterdir.Init(dir, plan)
	must(t, err)
	replica, err := clusterdir.LoadReplica(clusterdir.ReplicaDir(dir, 0))
	must(t, err)
	must(t, Load(t.Context(), bytes.NewReader(file), replica, quiet))
	must(t, withState(replica, func(final *state.State) error {
		if oldest, next, err := final.KeptEvents(); err != nil || oldest != 1 || next != commands+1 {
			return fmt.Errorf("it keeps the events from %d up to %d, with the error %w", oldest, next, err)
		}
		for i := range uint64(commands) {
			events, _, err := final.Events(i + 1)
			if command := fmt.Append(nil, "key", i); err != nil || len(events) == 0 || events[0].Topic != string(command) || !bytes.Equal(events[0].Data, data(command)) {
				return fmt.Errorf("event %d is wrong, with the error %w", i+1, err)
			}
		}
		return nil
	}))
}
