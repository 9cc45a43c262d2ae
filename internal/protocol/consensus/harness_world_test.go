package consensus_test

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	viewTimeout       = 800 * time.Millisecond
	heartbeatInterval = viewTimeout / 8
	// maxRounds stops a chain that never ceases to ask its USIG.
	maxRounds = 16
)

// world is one real chain and all that surrounds it. The start command makes a new one.
type world struct {
	config   *cluster.Config
	domain   wire.Domain
	id       int
	chain    *consensus.Chain
	verifier verifier
	now      time.Duration
	failed   bool

	// store has every write, and durable those that a crash leaves.
	store, durable store
	syncing        bool
	device         device
	credit         map[int]int
	untimely       []crypt.Digest

	blocks  map[string]*block
	names   map[crypt.Digest]string
	reports map[reportKey]*wire.Report
	// shownState and shownLog are as last printed.
	shownState wire.ChainState
	shownLog   string
}

func init() {
	register(map[string]command{
		"start":   (*script).start,
		"restart": func(s *script, a *args) { s.durable = s.store.clone(); s.crash(a) },
		"crash":   (*script).crash,
		"sync":    func(s *script, _ *args) { s.durable = s.store.clone() },
	})
}

func (s *script) start(a *args) {
	config := &cluster.Config{ID: crypt.Digest{1}, Number: a.uint("config", 0), Lead: a.int("lead", 0), Settings: cluster.Settings{
		Protocol: cluster.DuoBFT, Votes: cluster.VotesAll, Primaries: cluster.Primaries(a.text("primaries", "one")),
		Window: a.int("window", 4), Chains: a.int("chains", 1),
	}}
	config.Genesis.Height = a.uint("genesis", 0)
	n, replicasPerFault := 4, 3
	if a.flag("minbft") {
		config.Protocol, n, replicasPerFault = cluster.MinBFT, 3, 2
	}
	if a.flag("linear") {
		config.Votes = cluster.VotesLinear
	}
	if a.flag("enclaves") {
		config.Attestation = new(cluster.Attestation)
	}
	for i := range a.int("n", n) {
		config.Replicas = append(config.Replicas, cluster.Replica{ID: i, Identity: identityKey(i).Public(), USIG: usigKey(i, 0).Public()})
	}
	config.Faults = a.int("f", (config.N()-1)/replicasPerFault)
	s.world = &world{
		config: config, domain: wire.DomainOf(config, a.int("chain", 0)), id: a.int("id", min(1, config.N()-1)),
		now:    1, // as in the replica, where zero stands for "never"
		credit: map[int]int{}, blocks: map[string]*block{}, names: map[crypt.Digest]string{}, reports: map[reportKey]*wire.Report{},
	}
	if a.flag("passive") {
		s.id = consensus.Passive
	}
	genesis := s.domain.Genesis()
	s.define("genesis", &block{Ref: genesis, header: wire.Header{Opening: true}})
	s.durable = store{blocks: map[storeKey][]byte{}, payloads: map[storeKey][]byte{}, executed: genesis}
	s.crash(a)
}

// crash makes a new chain from what is durable.
func (s *script) crash(a *args) {
	config := *s.config
	config.Recoveries = s.readOrders(a)
	s.config, s.domain = &config, wire.DomainOf(&config, s.domain.Chain)
	s.store, s.syncing, s.failed, s.shownLog = s.durable.clone(), false, false, ""
	if s.id != consensus.Passive {
		s.restartUSIG()
	}
	var saved *wire.ChainState
	var err error
	s.shownState = wire.ChainState{Lock: wire.Certificate{Kind: wire.KindOpening, Ref: s.domain.Genesis()}}
	if s.store.state != nil {
		saved, err = wire.DecodeChainState(s.store.state)
		s.must(err)
		s.shownState = *saved
		s.printf("load%s", s.describeState(&wire.ChainState{}, saved))
	}
	s.chain, err = consensus.New(consensus.Options{
		Config: s.config, ID: s.id, Chain: s.domain.Chain, Identity: identityKey(s.id), Verifier: &s.verifier,
		Host: host{s}, Timeout: viewTimeout, USIGLost: a.flag("usig-lost"),
	}, saved, s.store.executed)
	if err != nil {
		host{s}.Fail(err)
		return
	}
	s.chain.Tick(s.now)
	s.step()
}

// readOrders returns the recovery orders in force, and then those among the arguments.
func (s *script) readOrders(a *args) cluster.Recoveries {
	config := *s.config
	config.Recoveries = slices.Clone(config.Recoveries[:a.int("keep-orders", len(config.Recoveries))])
	for text, found := a.value("order"); found; text, found = a.value("order") {
		o := s.parse(text)
		order, replaced := cluster.Recovery{View: o.uint("view", 1)}, o.ints("replace")
		o.finish()
		for i := range config.N() {
			if order.USIGs = append(order.USIGs, config.USIG(i)); slices.Contains(replaced, i) {
				order.USIGs[i] = usigKey(i, order.View).Public()
			}
		}
		order.Digest = crypt.Hash(fmt.Append(nil, config.Recoveries.Latest().Digest, order.View, replaced))
		config.Recoveries = append(config.Recoveries, order)
	}
	return config.Recoveries
}

// step does what the replica does after an input: advance, save, and ask the USIG, until all is still.
func (s *script) step() {
	for round := 0; !s.failed; round++ {
		if round == maxRounds {
			s.fatalf("the chain keeps asking its USIG")
		}
		if s.chain.Advance(); s.failed {
			break
		}
		s.saveState()
		if !s.askUSIG() {
			break
		}
	}
	if s.failed {
		return
	}
	if s.syncing {
		s.durable, s.syncing = s.store.clone(), false
	}
	if log := s.describeLog(); log != s.shownLog {
		if s.shownLog = log; log == "" {
			log = " is empty"
		}
		s.printf("log%s", log)
	}
	s.chain.Sizes(func(name string, size, limit int) {
		if size > limit {
			s.fatalf("the chain holds %d %s, and the limit is %d", size, name, limit)
		}
	})
}

func (s *script) saveState() {
	state, changed := s.chain.State()
	encoded := wire.EncodeChainState(state)
	if !changed {
		if !bytes.Equal(encoded, wire.EncodeChainState(&s.shownState)) {
			s.fatalf("State does not report a change:%s", s.describeState(&s.shownState, state))
		}
		return
	}
	before, after := s.shownState, *state
	s.store.state, s.shownState = encoded, after
	s.printLater(func() string { return "save" + s.describeState(&before, &after) })
}

// deliver passes a message through the codec, so the chain gets only what a peer could send.
func (s *script) deliver(from int, m wire.Message) {
	switch {
	case s.failed:
		s.fatalf("the replica has stopped")
	case from == s.id || from >= s.config.N():
		s.fatalf("%d is not a peer: this is replica %d of %d", from, s.id, s.config.N())
	}
	e, err := wire.DecodeEnvelope(wire.EncodeEnvelope(wire.Envelope{Message: m}))
	if err != nil {
		s.printf("the codec refuses it: %v", err)
		return
	}
	s.chain.Receive(from, e.Message)
	s.step()
}

// peers lists the other replicas, and then this one.
func (w *world) peers() (list []int) {
	for i := range w.config.N() {
		if i != w.id {
			list = append(list, i)
		}
	}
	return append(list, w.id)
}

func (w *world) primary(view uint64) int { return w.config.Primary(w.domain.Chain, view) }
