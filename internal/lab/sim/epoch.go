package sim

import (
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// epoch is the cluster during one epoch, which is a configuration with the recovery orders in it. Its
// methods, its ledger and its adversary name replicas by index. Hosts, clients, the clock and the network
// are shared by all epochs.
type epoch struct {
	*Cluster
	Config *cluster.Config
	// peers are the hosts of Config.Peers.
	peers              []*host
	members, byzantine set
	ledger             *ledger
	// models has one for each chain, unless Options.Core is set.
	models []epochModel
	// adversary is nil unless the seed drives Byzantine replicas here.
	adversary *adversary
}

// epochOf finds the epoch of a configuration that some party has followed, and checks a new one.
func (c *Cluster) epochOf(config *cluster.Config) *epoch {
	e := &epoch{Cluster: c, Config: config, members: below(config.N())}
	var shared *configLedger
	for _, known := range c.epochs {
		if known.Config.Number != config.Number {
			continue
		}
		if shared = known.ledger.configLedger; known.Config.Fingerprint() != config.Fingerprint() {
			c.fail("one successor", "there are two configurations with the number %d", config.Number)
		}
		if known.Config.Recoveries.Latest().Digest == config.Recoveries.Latest().Digest {
			return known
		}
	}
	for index, peer := range config.Peers() {
		e.peers = append(e.peers, c.byID[peer.ID])
		if index < config.N() && c.byzantineIDs.has(peer.ID) {
			e.byzantine = e.byzantine.with(index)
		}
	}
	if shared != nil {
		c.admins.checkOrdered(config)
	} else if shared = newConfigLedger(config); c.epoch != nil {
		c.checkSuccessor(config)
	}
	e.ledger = &ledger{e, shared}
	e.startModels()
	c.epochs = append(c.epochs, e)
	if c.attacks != nil && slices.ContainsFunc(e.peers, func(h *host) bool { return !h.correct }) {
		e.adversary = newAdversary(e)
	}
	if c.epoch == nil || membership.EpochOf(config).Compare(membership.EpochOf(c.Config)) > 0 {
		c.epoch = e
	}
	if len(c.epochs) > 1 {
		c.tracef("EPOCH %+v: f %d, members %v", membership.EpochOf(config), config.Faults, e.addresses(e.members))
		c.admins.checkAccepted()
		c.startExchanges()
	}
	return e
}

// addresses turns indexes into addresses, and places does the reverse.
func (e *epoch) addresses(places set) (addresses set) {
	for index, h := range e.peers {
		if places.has(index) {
			addresses = addresses.with(h.id)
		}
	}
	return addresses
}

func (e *epoch) places(addresses set) (places set) {
	for index, h := range e.peers {
		if addresses.has(h.id) {
			places = places.with(index)
		}
	}
	return places
}

func (e *epoch) identity(index int) fakeKey {
	if n := e.Config.N(); index >= n {
		return fakeKey(e.Config.Leavers[index-n].Identity)
	}
	return fakeKey(e.Config.Replicas[index].Identity)
}

// Identity gives a script the identity key of a Byzantine replica.
func (e *epoch) Identity(index int) crypt.Signer {
	if e.peers[index].correct {
		panic(fmt.Sprintf("replica %d is correct, so its identity key is secret", index))
	}
	return e.identity(index)
}

// LeakedUSIG gives a script a replica's USIG key, or nil if that USIG is sound.
func (e *epoch) LeakedUSIG(index int) crypt.Signer { return e.leakedAt(index, membership.Now) }

func (e *epoch) leakedAt(index int, view uint64) crypt.Signer {
	if !e.usigAt(index, view).leaked {
		return nil
	}
	return fakeKey(e.Config.USIGAt(index, view))
}

func (e *epoch) usigAt(index int, view uint64) *usigRecord {
	return e.usigs[e.Config.USIGAt(index, view)]
}

// Attest asks a Byzantine replica's USIG, which may refuse, for a statement.
func (e *epoch) Attest(index int, request usig.Request) (usig.Statement, bool) {
	if !e.byzantine.has(index) {
		return usig.Statement{}, false
	}
	answers, err := e.counterOf(e.Config.USIGAt(index, request.Position.View)).Attest([]usig.Request{request})
	if err != nil {
		return usig.Statement{}, false
	}
	e.ledger.attested(index, answers[0])
	e.modelFaultyStatement(index, answers[0])
	return answers[0], true
}

// counterOf is the real USIG behind a Byzantine replica's key.
func (e *epoch) counterOf(key crypt.PublicKey) *usig.Counter {
	record := e.usigs[key]
	if record.counter == nil {
		// An empty state always decodes.
		record.counter, _ = usig.NewCounter(e.Config.ID, fakeKey(key), nil, func([]byte) error { return nil })
	}
	return record.counter
}

// Domain is what signatures on a chain are bound to.
func (e *epoch) Domain(chain int) wire.Domain { return wire.DomainOf(e.Config, chain) }

func (e *epoch) sound(index int) bool { return !e.usigAt(index, membership.Now).leaked }

func (e *epoch) allSound() bool {
	if e.options.USIGs == Sound {
		return true
	}
	return !slices.ContainsFunc(e.Config.Replicas, func(r cluster.Replica) bool { return e.usigs[r.USIG].leaked })
}

// hybridHolds reports whether hybrid commits are promised to stand.
func (e *epoch) hybridHolds() bool { return !e.options.replacesByzantineUSIGs && e.allSound() }
