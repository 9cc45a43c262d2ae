package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
)

// change is a kind of change to the members or keys in a seeded run.
type change int

const (
	addMembers change = iota
	removePrimary
	removeMembers
	replaceAll
	replaceDisk
	rotateKeys
	admitClient
	revokeClient
	rivalChanges
	// These come only with the plans that suit them.
	replaceBrokenUSIGs
	loseUSIGs
	restartEnclave
	upgrade
	changeCount
)

func (k change) String() string {
	return [changeCount]string{
		"add members", "remove the primary", "remove members", "replace every member", "replace a lost disk", "rotate keys",
		"admit a client", "revoke a client", "two rivals", "replace broken USIGs", "lose too many USIGs", "restart an enclave", "upgrade",
	}[k]
}

const (
	maxJoiners = 10
	// A cluster grows to at most largestCluster, and one of enclaves starts with at most enclaveReplicas.
	largestCluster, enclaveReplicas = 10, 4
)

func (p *plan) drawChanges(rng random) {
	p.joiners = maxJoiners
	for range rng.between(1, 3) {
		p.changes = append(p.changes, change(rng.IntN(int(replaceBrokenUSIGs))))
	}
	if len(p.Byzantine) < p.Settings.Faults && rng.chance(0.2) { // only then may one more fail
		p.changes[0] = replaceDisk
	}
	some := func() *change { return &p.changes[rng.IntN(len(p.changes))] }
	switch {
	case p.USIGs != Sound && rng.chance(0.5):
		p.changes[len(p.changes)-1] = replaceBrokenUSIGs
	case p.Replicas <= enclaveReplicas && rng.chance(0.15):
		p.enclaves = true
		p.changes = []change{restartEnclave, restartEnclave, pick(rng, restartEnclave, loseUSIGs, p.changes[0])}[rng.IntN(2):]
	case rng.chance(0.35):
		*some(), *some() = loseUSIGs, loseUSIGs
		p.replacesByzantineUSIGs = len(p.Byzantine) > 0 && p.Settings.Protocol == cluster.DuoBFT && rng.chance(0.3)
	}
	p.drawHandoverFaults(rng)
}

func (p *plan) drawHandoverFaults(rng random) {
	for _, f := range []fault{handoverCrash, handoverCut} {
		if rng.chance(0.4) {
			p.faults = append(p.faults, f)
		}
	}
	for _, t := range []attack{falseHandovers, secretHandovers} {
		if len(p.Byzantine) > 0 && rng.chance(0.5) {
			p.attacks = append(p.attacks, t)
		}
	}
}

func (r *run) scheduleChanges() {
	a, p := r.admins, &r.plan
	times := make([]time.Duration, len(p.changes))
	for i := range times {
		times[i] = a.rng.span(0, p.lasting*3/4)
	}
	slices.Sort(times)
	a.planned = len(times)
	for i, kind := range p.changes {
		r.After(times[i], func() { r.makeChange(kind, a.rng.chance(0.8)) })
		if a.rng.chance(0.4) {
			r.nemesis.after(a.rng.span(times[i], p.lasting), func() { a.proposeFlawed(pick(a.rng, flaws...)) })
		}
	}
	if p.enclaves || slices.Contains(p.changes, loseUSIGs) {
		a.watchUSIGs()
	}
}

// makeChange mostly waits for the last change proposal to be settled, even until after the healing.
func (r *run) makeChange(kind change, patient bool) {
	a, rng := r.admins, r.admins.rng
	if patient && (a.busy() || r.awaitsReadmission()) {
		r.After(r.plan.ViewTimeout/4, func() { r.makeChange(kind, true) })
		return
	}
	r.nemesis.traffic(0, r.nemesis.trips(6), rng.IntN(5))
	if kind == loseUSIGs || kind == restartEnclave { // while those commands are in flight
		r.After(rng.span(0, r.nemesis.trips(6)), func() { r.applyChange(kind) })
		return
	}
	r.applyChange(kind)
}

func (r *run) applyChange(kind change) {
	rng := r.admins.rng
	r.admins.planned--
	r.tracef("CHANGE: %v", kind)
	if r.adversary != nil {
		r.adversary.forgeUpdates()
	}
	made := true
	switch kind {
	case loseUSIGs:
		for _, i := range rng.Perm(r.Config.N()) {
			if h := r.peers[i]; h.correct && (r.faulty(r.Config, nil) <= r.Config.Faults || rng.chance(0.3)) {
				h.loseUSIGs()
			}
		}
	case restartEnclave:
		r.restartEnclave()
	case rivalChanges:
		made = r.propose(pick(rng, addMembers, removeMembers, rotateKeys))
		made = r.propose(pick(rng, removePrimary, replaceAll, admitClient)) && made
	default:
		made = r.propose(kind)
	}
	r.countIf("change: "+kind.String(), made)
}

// restartEnclave prefers a replica that has been readmitted before, so as to reach the rate limit on
// readmissions.
func (r *run) restartEnclave() {
	rng := r.admins.rng
	h := pick(rng, r.peers[:r.Config.N()]...)
	if i := slices.IndexFunc(r.Config.Replicas, func(m cluster.Replica) bool { return m.Admitted > 0 }); i >= 0 && rng.chance(0.9) {
		h = r.peers[i]
	} else if byzantine := r.byzantine.ids(); len(byzantine) > 0 && rng.chance(0.3) {
		h = r.peers[byzantine[0]]
		h.dateError = falseDateError
	}
	h.loseUSIGs()
}

// propose submits a change of one kind to the latest configuration, unless it would leave more than f faulty.
func (r *run) propose(kind change) bool {
	rng, current := r.admins.rng, r.Config
	next := current.Draft(membership.Now)
	remove := func(index int) { next.Replicas = slices.Delete(next.Replicas, index, index+1) }
	joiners := 0
	switch kind {
	case addMembers:
		joiners = min(rng.between(1, 3), largestCluster-next.N())
	case removePrimary:
		remove(r.latestPrimary())
	case removeMembers:
		for range rng.between(1, 3) {
			remove(rng.IntN(next.N()))
		}
	case replaceAll:
		next.Replicas = nil
	case replaceDisk:
		index := rng.IntN(next.N())
		h := r.peers[index]
		if !h.healthy() || h.placeIn(current) != index || !r.canSpare(h) {
			return false
		}
		h.loseDisk()
		if next.Replicas[index].Identity, next.Replicas[index].USIG = h.newIdentity(), h.newUSIG(h.leaks()); rng.chance(0.3) {
			remove(index)
			joiners = 1
		}
	case upgrade:
		if !r.raiseRules(next) {
			return false
		}
	default:
		r.changeKeys(kind, next)
	}
	if kind != upgrade && r.plan.mixed && rng.chance(0.5) {
		r.countIf("change: upgrade within another", r.raiseRules(next))
	}
	for next.Protocol.MostFaults(next.N()+joiners) < 1 {
		joiners++
	}
	return r.addJoiners(next, joiners) && r.settleFaults(next) && r.admins.propose(current, next) != nil
}

func (r *run) latestPrimary() int {
	for _, h := range r.peers {
		if h.member() && h.epoch == r.epoch {
			return h.core.Info().Chains[0].Primary
		}
	}
	return 0
}

func (r *run) changeKeys(kind change, next *cluster.Config) {
	rng := r.admins.rng
	switch kind {
	case admitClient:
		key := clientKeys + len(r.admins.changeProposals)
		next.Clients = append(next.Clients, cluster.Client{Name: fmt.Sprint("key-", key), Key: clientKey(key).Public()})
		r.After(0, func() { r.startOnceListed(key, next.Number) })
	case revokeClient:
		// The first client key and the administrators' stay, so that the run has a client to finish it.
		if index := rng.IntN(len(next.Clients)); index > 0 && next.Clients[index].Key != clientKey(adminClientKey).Public() {
			next.Clients = slices.Delete(next.Clients, index, index+1)
		} else {
			next.Clients = slices.DeleteFunc(next.Clients, func(c cluster.Client) bool { return c.Key == clientKey(1).Public() })
		}
	}
	for i := range next.Replicas {
		member, h := &next.Replicas[i], r.peers[i]
		if kind == rotateKeys && rng.chance(0.5) && h.placeIn(r.Config) == i {
			member.Identity = h.newIdentity()
		}
		if kind == rotateKeys && rng.chance(0.5) || kind == replaceBrokenUSIGs && !r.sound(i) {
			member.USIG = h.newUSIG(kind == rotateKeys && h.leaks())
		}
	}
}

// startOnceListed starts a client, from the cluster file, if a configuration admits its key.
func (r *run) startOnceListed(key int, number uint64) {
	switch {
	case r.Config.Number < number:
		r.After(r.plan.ViewTimeout/4, func() { r.startOnceListed(key, number) })
	case r.Config.ClientName(clientKey(key).Public()) != "":
		client := r.startClient(key, nil)
		r.callers = append(r.callers, client)
		client.Swap(0, true)
	}
}

// addJoiners starts new machines, some of them Byzantine, which wait to be listed.
func (r *run) addJoiners(next *cluster.Config, count int) bool {
	rng := r.admins.rng
	if len(r.byID)+count > r.firstClient() {
		return false
	}
	for tolerated := next.Protocol.MostFaults(next.N() + count); count > 0; count-- {
		id := len(r.byID)
		if r.attacks != nil && r.faulty(next, nil) < tolerated && rng.chance(0.5) {
			r.byzantineIDs = r.byzantineIDs.with(id)
		}
		if rng.chance(0.3) {
			r.options.OutsideUSIG = append(slices.Clip(r.options.OutsideUSIG), id)
		}
		h := r.addHost(id)
		h.lag, h.syncDelay = r.hosts[0].lag, r.hosts[0].syncDelay
		if r.plan.mixed {
			r.nemesis.operators.adopt(h, r.plan.lasting-r.now)
		}
		r.After(pick(rng, 0, 0, rng.span(0, 3*r.plan.ViewTimeout)), func() {
			if !h.broken {
				h.start()
			}
		})
		next.Replicas = append(next.Replicas, describeReplica(id))
	}
	return true
}

// settleFaults picks an f that covers the faulty members, if there is one.
func (r *run) settleFaults(next *cluster.Config) bool {
	least, most := max(1, r.faulty(next, nil)), next.Protocol.MostFaults(next.N())
	if least > most {
		return false
	}
	next.Faults = pick(r.admins.rng, most, most, r.admins.rng.between(least, most))
	return true
}

// loseDisk leaves an empty machine with the cluster file and no keys.
func (h *host) loseDisk() {
	h.c.tracef("%s loses its disk", h.name)
	h.crash(0)
	h.epoch.ledger.lastDisks[h.id] = h.disk.Store
	clear(h.holds)
	h.disk.Store, h.devices, h.followed, h.epoch = memstore.New(), nil, h.c.origin, h.c.epochs[0]
	h.c.After(h.c.options.ViewTimeout/2, h.start)
}
