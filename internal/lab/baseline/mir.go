package baseline

// mir is Mir-BFT (Stathakopoulou, David, Pavlovic and Vukolić, JSys 2022): one
// PBFT sequence whose numbers are dealt out to several leaders, each with
// buckets of requests that no other may propose. Its epochs are views here, and
// its buckets the pool's lanes.
type mir struct{ pbft }

// leaders gives each bucket a leader if it can, and drops those that are silent.
func (mir) leaders(in *instance) (leaders []int) {
	for i := 0; i < in.n && len(leaders) < len(in.lanes); i++ {
		if id := (in.primary() + i) % in.n; in.live(id) {
			leaders = append(leaders, id)
		}
	}
	return leaders
}

// sharded reports whether only f+1 replicas check a block's client signatures.
// All of them must then prepare it, so sharding ends with the first failure.
func (mir) sharded(in *instance) bool { return in.view == 0 }

func (mir) verifies(in *instance, id, leader int) bool {
	return (id-leader+in.n)%in.n < in.config.Witnesses()
}

func (m mir) announce(in *instance, proposal *prePrepare) {
	if !m.sharded(in) || proposal.block == noop {
		m.pbft.announce(in, proposal)
		return
	}
	exempt := *proposal
	exempt.exempt = true
	for i := 1; i < in.n; i++ {
		if to := (in.id + i) % in.n; m.verifies(in, to, in.id) {
			in.send(to, in.index, proposal)
		} else {
			in.send(to, in.index, &exempt)
		}
	}
}

func (m mir) valid(in *instance, leader int, b *block) bool {
	for _, r := range b.requests() {
		if in.ownerOf(in.pool.laneOf(r)) != leader {
			return false
		}
	}
	return m.sharded(in) && !m.verifies(in, in.id, leader) || in.authentic(b)
}

func (m mir) count(in *instance, from int, e *entry, v *vote) {
	if v.phase != prepare || !m.sharded(in) || v.digest == noop.digest && e.digest == noop.digest {
		m.pbft.count(in, from, e, v) // a no-op has no signatures to wait for
		return
	}
	if t := e.prepares.add(from, v.digest); t != nil && m.verifies(in, from, in.proposerOf(e.sequence)) {
		t.verifiers++
	}
	m.tryPrepare(in, e, in.config.Witnesses())
}
