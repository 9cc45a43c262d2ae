package replica

// gossipEvery is the number of heartbeats between two rounds of gossip.
const gossipEvery = 2

// gossip sends each live member and observer the evidence and the stable checkpoint that its status shows it lacks.
func (r *Replica) gossip() {
	if !r.env.Every(gossipEvery) {
		return
	}
	for peer, status := range r.peers.Statuses(1) {
		r.evidence.ShareWith(peer, status)
		r.checkpoints.ShareWith(peer, status)
	}
}
