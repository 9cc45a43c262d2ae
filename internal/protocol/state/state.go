package state

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// App is the replicated application.
type App func(tx *Tx, command []byte) ([]byte, error)

// Limits, in bytes. They decide results, so every replica must have the same.
const (
	MaxKey   = 8 << 10
	MaxValue = 2 << 20
	MaxError = wire.MaxError

	// Work is bytes read, written, replaced and returned, plus a fee for each
	// operation. A command over its limit fails; a block defers what is left.
	MaxCommandWork = 16 << 20
	MaxBlockWork   = 32 << 20
	operationWork  = 256
	scanWork       = 4 << 10
	voucherWork    = 8 << 10

	// BlockWeight is what a block weighs beyond its payload.
	BlockWeight = 16 << 10
)

// The first byte of a key of the replicated state says what it holds.
const (
	appSpace     = "a" // + the application's key
	openedSpace  = "o" // + client: how many sessions it has opened
	rosterSpace  = "n" // + client, place: the session that holds that place
	sessionSpace = "s" // + client, birth, nonce: a session record
	resultSpace  = "r" // + index: a large result
	ringKey      = "q" // the extent of resultSpace
	endedKey     = "e" // the fingerprint of the last configuration that a change ended
	progressKey  = "v" // how far the application's records have been migrated
	eventSpace   = "l" // + the position of the last of them: some events
	eventsKey    = "m" // the extent of eventSpace
	nextKey      = "x" // the configuration that the change named
)

// State is one replica's state. It is not safe for concurrent use. After any
// method has returned an error, all that can return one do.
type State struct {
	config  *cluster.Config
	clients map[crypt.PublicKey]string
	app     App
	log     *slog.Logger
	store   storage.Store

	enact       Enactor
	fingerprint crypt.Digest
	holdsUndo   bool
	// migratesTo has the keys of migrations, in order.
	migrations map[int]Migration
	migratesTo []int

	layeredState
	position position
	sum      accumulator
	root     crypt.Digest // of sum; zero when it has to be computed again

	sessions                blockSessions
	ringBudget, eventBudget uint64
	// queryPrefix begins a system command that is a query. It is nil under rules that have none.
	queryPrefix []byte
	// These are of the running block.
	panicLogged, ended bool
	progress           Progress
	emitted            []wire.Event

	// frozen is the last copy that a View took of some layers.
	frozen frozenLayers

	batch   storage.Batch
	entries []entry // scratch for decoding a session outside Run
}

// Open reads from the store how far final state has come. An empty store is the state before slot 1.
func Open(store storage.Store, config *cluster.Config, app App, log *slog.Logger) (*State, error) {
	if app == nil {
		return nil, errors.New("the application is nil; pass the function that runs commands")
	}
	if config.Chains < 1 || config.Sessions < 1 {
		return nil, errors.New("the configuration needs at least one chain and one session")
	}
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	s := &State{config: config, clients: config.ClientNames(), app: app, log: log, fingerprint: config.Fingerprint()}
	s.ringBudget, s.eventBudget = ringBudget, eventBudget
	s.store, s.final = store, newFinalState(store, 0, cacheSlots)
	if config.HasQueries() {
		s.queryPrefix = wire.QueryCommand(config.ID, nil)
	}
	err := s.loadMeta()
	if err == nil {
		err = s.begin()
	}
	if err == nil {
		err = s.checkVersion()
	}
	if err != nil {
		return nil, fmt.Errorf("open final state: %w", err)
	}
	return s, nil
}

// Rollback undoes all layers but the lowest keep.
func (s *State) Rollback(keep int) {
	s.frozen = frozenLayers{}
	for len(s.layers) > max(keep, 0) {
		s.pop()
	}
}

// Finalize makes the lowest layer final, in one batch that it does not sync.
func (s *State) Finalize() error {
	if s.final.fault != nil {
		return s.final.fault
	}
	if len(s.layers) == 0 {
		return errors.New("no block has run that could become final")
	}
	l := s.shift()
	s.frozen = frozenLayers{}
	defer s.batch.Reset()
	for _, w := range l.writes {
		if (w.old == nil) == (w.value == nil) && bytes.Equal(w.old, w.value) {
			continue
		}
		if w.old != nil {
			s.sum.remove(w.key, w.old)
			s.position.bytes -= uint64(len(w.key) + len(w.old))
		}
		if w.value != nil {
			s.sum.add(w.key, w.value)
			s.position.bytes += uint64(len(w.key) + len(w.value))
		}
		s.final.stage(&s.batch, w.key, w.value)
	}
	if len(s.batch.Ops) > 0 {
		s.root = crypt.Digest{}
		s.batch.Set(accumulatorKey, s.sum.encode())
	}
	s.position.tips[s.position.slot%uint64(s.config.Chains)] = l.block
	s.position.slot++
	s.position.weight += l.weight
	if s.keepsUndo() || s.holdsUndo {
		s.batch.Set(undoKey(s.position.slot), encodeUndo(l.writes))
	}
	if s.keepsUndo() {
		for _, w := range l.writes {
			s.position.weight += uint64(len(w.old)) // so that checkpoints bound the undo records too
		}
	}
	s.batch.Set(positionKey, s.position.encode())
	if err := s.store.Apply(&s.batch); err != nil {
		s.final.fail(fmt.Errorf("write final state: %w", err))
	}
	return s.final.fault
}

// Work is what the block last run did, in the units of MaxBlockWork.
func (s *State) Work() int { return s.work }

// LayerBytes is roughly the memory that the layers hold.
func (s *State) LayerBytes() int { return s.layerBytes }

// Slot is that of the last final block.
func (s *State) Slot() uint64 { return s.position.slot }

// Weight is the size of the final log so far, which decides where checkpoints fall.
func (s *State) Weight() uint64 { return s.position.weight }

// Tip is a chain's last final block.
func (s *State) Tip(chain int) wire.Ref { return s.position.tips[chain] }

// Checkpoint describes final state.
func (s *State) Checkpoint() wire.Checkpoint {
	if s.root == (crypt.Digest{}) {
		s.root = crypt.Hash(s.sum.encode())
	}
	p := &s.position
	return wire.Checkpoint{Slot: p.slot, Tips: slices.Clone(p.tips), Weight: p.weight, Bytes: p.bytes, Root: s.root}
}

// ClientName is the name of a listed client, or empty.
func (s *State) ClientName(key crypt.PublicKey) string { return s.clients[key] }

func (s *State) runningSlot() uint64 { return s.position.slot + uint64(len(s.layers)) }
