package replica_test

import (
	"bytes"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const timeout = replica.DefaultViewTimeout

// stage runs real replicas under a script, which decides what is delivered,
// when time passes and who crashes. Whatever the script, the test fails if two
// commits conflict, a correct replica signs twice, or a limit is passed.
type stage struct {
	t       testing.TB
	config  *cluster.Config
	domain  wire.Domain
	options replica.Options
	nodes   []*node
	now     time.Duration
	nonce   uint64

	// flight is what has yet to arrive, and sent is all that ever left.
	flight, sent []*packet
	// While time passes, what cut matches is lost, and the rest takes delay.
	cut   rule
	delay func(*packet) time.Duration
	// tamper lets the script change a faulty replica's messages as they leave.
	tamper func(*packet)

	final, hybrid map[uint64]wire.Ref
	signed        map[signing]wire.Ref
	// brokenUSIG releases the replicas from the hybrid promise.
	brokenUSIG bool
}

type signing struct {
	replica, chain int
	kind           wire.Kind
	view, height   uint64
}

// node is a replica's host. Replica is nil while it is down or played by a traitor.
type node struct {
	*replica.Replica
	id      int
	store   *memstore.Store
	app     state.App
	traitor *traitor
	events  []replica.Event
	answers []replica.Answer
	// These collect the rest of its output.
	own    []wire.ToClient
	reads  []replica.Readable
	nonces []crypt.Digest
	next   []byte
	// outsideUSIG leaves it to the script to answer Output.Asks.
	outsideUSIG bool
	// interrupt, if set, sees each output first, and returns true if it crashed the replica.
	interrupt func(replica.Output) bool
	// stopped, if set, is given the error that stops the replica. Otherwise that fails the test.
	stopped func(error)
}

type setting func(*stage)

func window(blocks int) setting     { return func(s *stage) { s.config.Window = blocks } }
func votes(v cluster.Votes) setting { return func(s *stage) { s.config.Votes = v } }
func poolOf(commands int) setting   { return func(s *stage) { s.options.PoolCommands = commands } }
func blocksOf(commands int) setting { return func(s *stage) { s.options.BlockCommands = commands } }
func chunksOf(size int) setting     { return func(s *stage) { s.options.ChunkBytes = size } }

func minBFT(s *stage) { s.config.Protocol, s.config.Faults = cluster.MinBFT, (s.config.N()-1)/2 }

// frequentCheckpoints takes one every four small blocks.
func frequentCheckpoints(s *stage) { s.config.CheckpointBytes = 4 * state.BlockWeight }

func keyOf(role string, id int) crypt.Signer {
	return crypt.NewSigner(crypt.Seed(crypt.Hash(fmt.Append(nil, role, id))))
}

var (
	alice, bob = keyOf("client", 0), keyOf("client", 1)
	verifier   = remembering{crypt.NewVerifier(), map[crypt.Digest]bool{}}
)

// remembering does the arithmetic for each signature once. Tests that share it do not run in parallel.
type remembering struct {
	crypt.Verifier
	verdicts map[crypt.Digest]bool
}

func (v remembering) Verify(claims ...crypt.Claim) bool {
	for _, c := range claims {
		id := crypt.Hash(bytes.Join([][]byte{c.Key[:], c.Signature[:], c.Message}, nil))
		if _, known := v.verdicts[id]; !known {
			v.verdicts[id] = v.Verifier.Verify(c)
		}
		if !v.verdicts[id] {
			return false
		}
	}
	return true
}

// count runs "name" or "name ballast". It keeps up to 1 MiB of ballast, and returns how often that name has run.
func count(tx *state.Tx, command []byte) ([]byte, error) {
	name, ballast, _ := bytes.Cut(command, []byte(" "))
	old, _ := tx.Get(name)
	times, _ := strconv.Atoi(string(old))
	result := []byte(strconv.Itoa(times + 1))
	tx.Set(name, result)
	if len(ballast) > 0 {
		tx.Set(fmt.Appendf(nil, "%s/ballast", name), ballast[:min(len(ballast), 1<<20)])
	}
	return result, nil
}

func newStage(t testing.TB, n int, settings ...setting) *stage {
	s := &stage{
		t: t, cut: nothing,
		final: map[uint64]wire.Ref{}, hybrid: map[uint64]wire.Ref{}, signed: map[signing]wire.Ref{},
		config: &cluster.Config{
			ID: crypt.Hash([]byte("stage")),
			Settings: cluster.Settings{
				Faults: (n - 1) / 3, Protocol: cluster.DuoBFT, Votes: cluster.VotesAll, Chains: 1,
				Primaries: cluster.PrimariesOne, Window: 4,
				CheckpointBytes: cluster.DefaultCheckpointBytes, Sessions: cluster.DefaultSessions,
			},
			Clients: []cluster.Client{{Name: "alice", Key: alice.Public()}, {Name: "bob", Key: bob.Public()}},
		},
	}
	s.domain = wire.Domain{Cluster: s.config.ID}
	for id := range n {
		s.config.Replicas = append(s.config.Replicas, cluster.Replica{Identity: keyOf("identity", id).Public(), USIG: keyOf("usig", id).Public()})
		s.nodes = append(s.nodes, &node{id: id, store: memstore.New(), app: count})
	}
	for _, set := range settings {
		set(s)
	}
	for id := range n {
		s.start(id)
	}
	s.deliver()
	return s
}

func (s *stage) optionsOf(id int) replica.Options {
	n, o := s.nodes[id], s.options
	o.Config, o.ID, o.Store, o.Verifier = s.config, id, n.store, verifier
	o.Identity, o.USIGKey = keyOf("identity", id), keyOf("usig", id)
	o.Secret = crypt.Hash(fmt.Append(nil, id, s.now))
	if n.outsideUSIG {
		o.USIGKey = nil
	}
	o.App = func(tx *state.Tx, command []byte) ([]byte, error) { return n.app(tx, command) }
	return o
}

func (s *stage) start(id int) {
	n, o := s.nodes[id], s.optionsOf(id)
	o.Observer = func(e replica.Event) { s.observe(n, e) }
	var err error
	if n.Replica, err = replica.New(o); err != nil {
		s.t.Fatalf("replica %d does not start: %v", id, err)
	}
	s.turn(n, func() {})
}

// crash loses whatever the replicas had not synced.
func (s *stage) crash(ids ...int) {
	for _, id := range ids {
		s.nodes[id].Replica = nil
		s.nodes[id].store.Crash()
	}
}

func (s *stage) restart(id int) {
	s.crash(id)
	s.start(id)
}

func (s *stage) running() (nodes []*node) {
	for _, n := range s.nodes {
		if n.Replica != nil {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// turn gives a replica some input, and does what a host must.
func (s *stage) turn(n *node, input func()) {
	if n.Replica == nil {
		return
	}
	n.Tick(s.now)
	input()
	for worked := true; s.release(n) && worked; {
		worked = n.Execute()
	}
}

func (s *stage) release(n *node) (alive bool) {
	out, err := n.Drain()
	if err != nil && n.stopped != nil {
		n.Replica = nil
		n.stopped(err)
		return false
	}
	if err != nil {
		s.t.Fatalf("replica %d stopped: %v", n.id, err)
	}
	checkSizes(s.t, n.Replica)
	if n.interrupt != nil && n.interrupt(out) {
		return false
	}
	s.emit(n, out)
	return true
}

func (s *stage) emit(n *node, out replica.Output) {
	if out.Sync {
		n.store.Sync(n.store.Applied())
	}
	n.answers, n.own, n.reads = append(n.answers, out.Answers...), append(n.own, out.Own...), append(n.reads, out.Reads...)
	n.nonces, n.next = append(n.nonces, out.Nonces...), append(n.next, out.Next...)
	for _, send := range out.Sends {
		s.checkSignsOnce(n.id, send.Envelope)
		for to := range s.nodes {
			if to != n.id && (send.To == to || send.To == replica.Everyone) {
				s.post(n.id, to, send.Envelope)
			}
		}
	}
}

func checkSizes(t testing.TB, r *replica.Replica) {
	r.Sizes(func(name string, size, limit int) {
		if size > limit {
			t.Fatalf("%s has grown to %d; the limit is %d", name, size, limit)
		}
	})
}

func (s *stage) checkSignsOnce(id int, e wire.Envelope) {
	v, ok := e.Message.(*wire.Vote)
	if !ok {
		return
	}
	key := signing{id, e.Chain, v.Kind, v.View, v.Height}
	if v.Kind == wire.KindOpening {
		key.height = 0
	}
	if old, ok := s.signed[key]; ok && old != v.Ref {
		s.t.Fatalf("replica %d signed both %v and %v", id, old, v.Ref)
	}
	s.signed[key] = v.Ref
}

func (s *stage) observe(n *node, e replica.Event) {
	n.events = append(n.events, e)
	agree := func(level string, ledger map[uint64]wire.Ref) {
		if old, ok := ledger[e.Slot]; ok && old != e.Block {
			s.t.Fatalf("conflict: replica %d commits %v at slot %d, where %v was %s", n.id, e.Block, e.Slot, old, level)
		}
		ledger[e.Slot] = e.Block
	}
	if e.Kind == replica.FinalCommit {
		agree("final", s.final)
	}
	if !s.brokenUSIG && (e.Kind == replica.FinalCommit || e.Kind == replica.HybridCommit) {
		agree("hybrid-committed", s.hybrid)
	}
}

// saw counts a replica's events of a kind, across restarts.
func (s *stage) saw(id int, kind replica.EventKind) (times int) {
	for _, e := range s.nodes[id].events {
		if e.Kind == kind {
			times++
		}
	}
	return times
}

func (s *stage) expect(ok bool, format string, args ...any) {
	s.t.Helper()
	if !ok {
		s.t.Fatalf("at %v, expected: %s\n%s", s.now, fmt.Sprintf(format, args...), s.describe())
	}
}

func (s *stage) expectEvent(kind replica.EventKind, ids ...int) {
	s.t.Helper()
	for _, id := range ids {
		s.expect(s.saw(id, kind) > 0, "%s at replica %d", kind, id)
	}
}

func (s *stage) expectNo(kind replica.EventKind) {
	s.t.Helper()
	for id := range s.nodes {
		s.expect(s.saw(id, kind) == 0, "no %s at replica %d", kind, id)
	}
}

func (s *stage) view(id int) wire.ChainInfo { return s.nodes[id].Info().Chains[0] }

func (s *stage) expectView(view uint64) {
	s.t.Helper()
	for _, n := range s.running() {
		s.expect(s.view(n.id).View == view && s.view(n.id).Started, "replica %d works in view %d", n.id, view)
	}
}

func (s *stage) describe() (text string) {
	for _, n := range s.running() {
		info := n.Info()
		text += fmt.Sprintf("replica %d: %+v, hybrid %d, final %d; lately", n.id, info.Chains, info.HybridHeight, info.FinalHeight)
		for _, e := range n.events[max(0, len(n.events)-8):] {
			text += fmt.Sprintf(" %s(v%d/h%d)", e.Kind, e.Block.View, e.Block.Height)
		}
		text += "\n"
	}
	return text
}
