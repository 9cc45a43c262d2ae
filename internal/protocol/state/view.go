package state

import (
	"log/slog"
	"slices"

	"github.com/tidwall/btree"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// viewCacheSlots is small because each reader has a cache of its own.
	viewCacheSlots = 16
	// replyBytes is the size of results at which a reply to queries ends. With one more result it still fits in a message.
	replyBytes = 1 << 20
)

// View is the state as it was after one slot. It never changes, so any number of goroutines
// may read it while the State goes on. It must be released.
type View struct {
	config   *cluster.Config
	app      App
	log      *slog.Logger
	progress Progress

	store      storage.Snapshot
	generation byte
	frozen     frozenLayers
	slot       uint64
	tips       []wire.Ref
	ended      bool
	pause      Pause
}

// frozenLayers is a copy of the highest write to each key in the lowest depth layers.
type frozenLayers struct {
	depth  int
	writes btree.Map[string, *write]
}

// View holds final state with the lowest depth layers. It copies only the list of their writes.
func (s *State) View(depth int) *View {
	v := &View{
		config: s.config, app: s.app, log: s.log, progress: s.progressAt(depth), ended: s.Ended(depth),
		store: s.store.Snapshot(), generation: s.position.generation, slot: s.Slot() + uint64(depth), tips: s.Tips(depth),
	}
	if depth == 0 {
		return v
	}
	if s.frozen.depth != depth {
		s.frozen = frozenLayers{depth: depth}
		for _, l := range s.layers[:depth] {
			for _, w := range l.writes {
				s.frozen.writes.Set(w.key, &write{pair: w.pair})
			}
		}
	}
	v.frozen = s.frozen
	return v
}

// Tips returns the last block of each chain, in final state with the lowest depth layers.
func (s *State) Tips(depth int) []wire.Ref {
	tips := slices.Clone(s.position.tips)
	for i, l := range s.layers[:depth] {
		tips[(s.Slot()+uint64(i))%uint64(len(tips))] = l.block
	}
	return tips
}

// Release lets the store drop what has since been overwritten. Nothing may read the View afterward.
func (v *View) Release() { v.store.Release() }

// Slot is that of the View's last block.
func (v *View) Slot() uint64 { return v.slot }

// Ended reports whether a change has ended the configuration in this state.
func (v *View) Ended() bool { return v.ended }

// Tips returns the last block of each chain. The caller must not change the slice.
func (v *View) Tips() []wire.Ref { return v.tips }

// viewReader is what one goroutine changes while it reads a View.
type viewReader struct {
	layeredState
	view        *View
	panicLogged bool
}

// frozenLayer stands for the frozen layers in a reader, whose writes all have the number zero.
var frozenLayer = []*layer{nil}

func (v *View) reader() *viewReader {
	final := newFinalState(v.store, v.generation, viewCacheSlots)
	return &viewReader{view: v, layeredState: layeredState{final: final, overlay: v.frozen.writes, layers: frozenLayer}}
}

func (r *viewReader) beginTx(caller string, workLimit int) *Tx {
	tx := &Tx{
		state: &r.layeredState, config: r.view.config, log: r.view.log, panicLogged: &r.panicLogged, progress: &r.view.progress,
		caller: caller, workLimit: workLimit, readOnly: true,
	}
	if r.view.pause != nil {
		tx.SetPause(r.view.pause)
	}
	return tx
}

// Read calls read with a Tx that has no limit on work, and cannot write. It passes on a panic of read's own.
func (v *View) Read(caller string, read func(*Tx) error) (err error) {
	tx := v.reader().beginTx(caller, noLimit)
	defer func() {
		if tx.ended.Store(true); tx.stopped != nil {
			_, err = recover(), tx.stopped
		}
	}()
	return read(tx)
}

// Query runs one query with no limit on its work or its result. An error is the store's, or a Pause's.
func (v *View) Query(caller string, body []byte) (result wire.Result, err error) {
	r := v.reader()
	tx := r.beginTx(caller, noLimit)
	result.Outcome, result.Value = tx.query(v.app, body)
	if tx.pauser != nil && tx.pauser.err != nil {
		return wire.Result{}, tx.pauser.err
	}
	return result, r.final.fault
}

// Queries runs a client's queries in order, each within a command's limits, until the results fill a
// reply or the work is that of a command. Every replica stops at the same one. An error is the store's.
func (v *View) Queries(caller string, bodies [][]byte) (results []wire.Result, work int, err error) {
	r := v.reader()
	results = make([]wire.Result, 0, len(bodies))
	for size := 0; len(results) < len(bodies) && size < replyBytes && r.work < MaxCommandWork; {
		outcome, value := r.beginTx(caller, r.work+MaxCommandWork).query(v.app, bodies[len(results)])
		results, size = append(results, wire.Result{Outcome: outcome, Value: value}), size+len(value)
	}
	return results, r.work, r.final.fault
}
