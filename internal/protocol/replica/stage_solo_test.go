package replica_test

import (
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const heartbeat = timeout / 8

// solo is a stage with one real replica, the last. The script speaks for all of its peers.
type solo struct {
	*stage
	*node
	// says is what each peer sends with each heartbeat. One with no entry is silent.
	says map[int]*wire.Status
	// sends is what the replica has sent and the script has yet to take.
	sends []replica.Send
	tip   wire.Ref
}

func newSolo(t testing.TB, n int, settings ...setting) *solo {
	// The window is so wide that genesis justifies every block.
	s := newStage(t, n, append([]setting{window(128), frequentCheckpoints, chunksOf(1000)}, settings...)...)
	o := &solo{stage: s, node: s.nodes[n-1], says: map[int]*wire.Status{}, tip: s.domain.Genesis()}
	for peer := range n - 1 {
		s.corrupt(peer)
		o.says[peer] = &wire.Status{}
	}
	o.interrupt = func(out replica.Output) bool {
		o.sends = append(o.sends, out.Sends...)
		s.flight, s.sent = nil, nil
		return false
	}
	s.start(o.id) // again, so that it has heard from nobody
	return o
}

func (o *solo) hear(from int, m wire.Message) {
	o.turn(o.node, func() { o.Receive(from, wire.Envelope{Message: m}) })
}

// wait lets heartbeats pass, the peers' and the replica's.
func (o *solo) wait(d time.Duration) {
	for range d / heartbeat {
		o.now += heartbeat
		o.turn(o.node, func() {
			for peer := range o.config.Peers() {
				if o.says[peer] != nil {
					status := *o.says[peer]
					status.Chains = make([]wire.Progress, 1)
					o.Receive(peer, wire.Envelope{Message: &status})
				}
			}
		})
	}
}

// runTo makes blocks final up to a slot. The first writes four chunks of state, and the rest are empty.
func (o *solo) runTo(slot uint64) {
	o.t.Helper()
	for o.tip.Height < slot {
		var requests []*wire.Request
		if o.tip.Height == 0 {
			requests = append(requests, o.request(heavy("A", 1050), heavy("B", 1050), heavy("C", 1050), heavy("D", 500)))
		}
		b := o.nodes[0].traitor.propose(o.tip, o.genesis(), requests...)
		o.tip = b.Ref
		o.hear(0, b.Proposal)
		o.finalize(b.Ref)
	}
	o.expect(o.Info().FinalHeight == slot, "final state at slot %d", slot)
}

// finalize gives a block that the replica has voted for whatever else makes it final.
func (o *solo) finalize(b wire.Ref) {
	if o.config.Quorum() > o.config.Witnesses() {
		o.hear(1, o.nodes[1].traitor.vote(wire.KindVote, b))
		for peer := range o.config.Quorum() {
			o.hear(peer, o.nodes[peer].traitor.vote(wire.KindLock, b))
		}
	}
}

// take removes the messages of one type from sends, and returns them with their addresses.
func take[M wire.Message](o *solo) (messages []M, to []int) {
	o.sends = slices.DeleteFunc(o.sends, func(send replica.Send) bool {
		m, ok := send.Message.(M)
		if ok {
			messages, to = append(messages, m), append(to, send.To)
		}
		return ok
	})
	return messages, to
}

// status waits for the replica's next.
func (o *solo) status() *wire.Status {
	o.wait(heartbeat)
	sent, _ := take[*wire.Status](o)
	return sent[len(sent)-1]
}

// checkpointAt runs up to a slot, and returns what the replica signs there.
func (o *solo) checkpointAt(slot uint64) wire.Checkpoint {
	o.t.Helper()
	o.runTo(slot)
	sent, _ := take[*wire.SignedCheckpoint](o)
	o.expect(len(sent) > 0 && sent[len(sent)-1].Checkpoint.Slot == slot, "a checkpoint at slot %d", slot)
	return sent[len(sent)-1].Checkpoint
}

// madeUp is a checkpoint of a state that nobody has.
func madeUp(slot uint64) wire.Checkpoint {
	return wire.Checkpoint{Slot: slot, Tips: []wire.Ref{{Height: slot}}, Bytes: 3500}
}

func (o *solo) signedBy(c wire.Checkpoint, signers ...int) *wire.SignedCheckpoint {
	m := &wire.SignedCheckpoint{Checkpoint: c}
	for _, id := range signers {
		m.Shares = append(m.Shares, wire.Share{Replica: id, Signature: keyOf("identity", id).Sign(c.Text(o.config.ID, 0))})
	}
	return m
}

func (o *solo) certify(c wire.Checkpoint) { o.hear(0, o.signedBy(c, 0, 1)) }

// certifyTo runs up to a slot, and certifies each checkpoint on the way.
func (o *solo) certifyTo(slot uint64) {
	o.t.Helper()
	for o.tip.Height < slot {
		o.runTo(o.tip.Height + 1)
		if sent, _ := take[*wire.SignedCheckpoint](o); len(sent) > 0 {
			o.certify(sent[len(sent)-1].Checkpoint)
		}
	}
}

// snapshotAt fetches all the chunks of a snapshot, or none if the replica denies having it.
func (o *solo) snapshotAt(slot uint64) (all []*wire.Chunk) {
	o.t.Helper()
	for tally := state.NewSnapshotChecker(wire.Checkpoint{Bytes: math.MaxUint64}); ; {
		o.hear(0, &wire.FetchChunk{Slot: slot, From: tally.Next()})
		sent, _ := take[*wire.Chunk](o)
		o.expect(len(sent) == 1, "an answer to a request for a chunk")
		if sent[0].Missing {
			return nil
		}
		if all = append(all, sent[0]); sent[0].Last {
			return all
		}
		o.expect(tally.Add(sent[0].Entries) == nil, "a well-formed chunk")
	}
}

func (o *solo) holds(slot uint64) bool { return o.snapshotAt(slot) != nil }

func (o *solo) times(kind replica.EventKind) int { return o.saw(o.id, kind) }

// reboot is a restart that loses no write.
func (o *solo) reboot() {
	o.store.Sync(o.store.Applied())
	o.restart(o.id)
}

var errDisk = errors.New("disk error")

// watched is a store that counts its open snapshots, and fails the writes that refuse picks.
type watched struct {
	storage.Store
	open   int
	refuse func(*storage.Batch) bool
}

type watchedSnapshot struct {
	storage.Snapshot
	store *watched
}

func (w *watched) Snapshot() storage.Snapshot {
	w.open++
	return watchedSnapshot{w.Store.Snapshot(), w}
}

func (s watchedSnapshot) Release() {
	s.store.open--
	s.Snapshot.Release()
}

func (w *watched) Apply(batch *storage.Batch) error {
	if w.refuse != nil && w.refuse(batch) {
		return errDisk
	}
	return w.Store.Apply(batch)
}

// watchStore starts the replica again on a watched store.
func (o *solo) watchStore() *watched {
	options, w := o.optionsOf(o.id), &watched{Store: o.store}
	options.Store, options.Observer = w, func(e replica.Event) { o.observe(o.node, e) }
	var err error
	if o.Replica, err = replica.New(options); err != nil {
		o.t.Fatal(err)
	}
	o.turn(o.node, func() {})
	return w
}
