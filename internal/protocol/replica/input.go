package replica

import (
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Receive takes a message from a peer whose identity the link has proved. from is its index in Config.Peers.
func (r *Replica) Receive(from int, e wire.Envelope) {
	if r.stopped() || from < 0 || from >= r.peers.Len() || from == r.env.ID ||
		e.Config != r.env.Config.Number || e.Chain < 0 || e.Chain >= r.chains.Len() {
		return
	}
	if from >= r.env.Config.N() {
		r.fromLeaver(from, e.Message)
		return
	}
	if r.env.Observing() {
		r.receiveAsObserver(from, e)
		return
	}
	switch m := e.Message.(type) {
	case *wire.Probe:
		r.reader.OnProbe(from, m)
	case *wire.Position:
		r.reader.OnPosition(from, m)
	case *wire.Endorsement:
		r.handover.OnEndorsement(from, m)
	case *wire.Status:
		r.onStatus(from, m)
	case *wire.Forward:
		r.proposer.OnForward(from, m.Request)
	case *wire.Evidence:
		r.evidence.OnEvidence(m)
	case *wire.SignedCheckpoint:
		r.checkpoints.OnCheckpoint(from, m)
	case *wire.StateDigest:
		r.checkpoints.OnDigest(from, m)
	case *wire.FetchChunk:
		r.snapshots.OnFetch(from, m)
	case *wire.Chunk:
		r.transfer.OnChunk(from, m, r.onSnapshot)
	default:
		r.chains.Get(e.Chain).Receive(from, m)
	}
}

// fromLeaver takes the only two messages that a leaver has reason to send.
func (r *Replica) fromLeaver(from int, message wire.Message) {
	switch m := message.(type) {
	case *wire.Status:
		r.peers.OnLeaverStatus(from)
	case *wire.Chunk:
		r.transfer.OnChunk(from, m, r.onSnapshot)
	}
}

// onSnapshot tells the other parts that a transfer has replaced final state.
func (r *Replica) onSnapshot() {
	if r.env.Fail(r.checkState()) {
		return
	}
	r.timer.OnSnapshot()
	r.proposer.OnSnapshot()
	r.clients.NoticeAll()
	r.queries.DropViews()
}

// Attach starts answering a client's route. The client first gets any evidence, and a Notice.
func (r *Replica) Attach(route wire.Route) { r.clients.Attach(route) }

// Detach stops answering a route and its guests. Their commands still run.
func (r *Replica) Detach(route wire.Route) {
	r.clients.Detach(route)
	r.backups.Detach(route)
	r.observers.Detach(route)
}

// Submit takes a message from a client whose key the link has proved.
func (r *Replica) Submit(route wire.Route, message wire.ToReplica) {
	if r.stopped() || r.env.Observing() {
		return
	}
	switch m := message.(type) {
	case *wire.Query:
		r.queries.OnQuery(route, m)
	case *wire.Subscribe:
		r.queries.OnSubscribe(route, m)
	case *wire.Mute:
		r.clients.OnMute(route, m)
	case *wire.Tunnel:
		r.fromObserver(route, m.Envelope)
	case *wire.Evidence:
		r.evidence.OnEvidence(m)
	case *wire.Guest:
		r.clients.OnGuest(route, m)
	case *wire.Backup:
		r.backups.OnBackup(route, m)
	case *wire.FetchChunk:
		r.backups.OnFetch(route, m)
	case *wire.Request:
		if m.Route() == route || r.clients.Carries(route, m.Route()) {
			r.onRequest(m)
		}
	}
}

// onRequest answers the commands that have already run, and has the request ordered unless all are final.
func (r *Replica) onRequest(request *wire.Request) {
	if r.repeat(request, wire.Final, 0) == len(request.Commands) {
		return
	}
	// Unless this is the primary and the request is new to it, the client may have missed its early answers.
	isRetry := r.proposer.Proposed(request) || !r.chains.Leads(r.chains.For(request))
	if layers := r.executor.HybridLayers(); isRetry && layers > 0 && !r.evidence.FinalOnly() {
		r.repeat(request, wire.Hybrid, layers)
	}
	r.proposer.OnRequest(request)
}

func (r *Replica) repeat(request *wire.Request, level wire.Level, layers int) (answered int) {
	if r.checkpoints.Diverged() {
		return 0
	}
	return r.clients.Repeat(request, level, layers)
}

// Attested takes the USIG's answers to Output.Asks.
func (r *Replica) Attested(answers []usig.Statement) {
	if !r.stopped() {
		r.attester.OnAnswers(answers)
	}
}

// Statuses takes the USIG's answers to Output.Nonces, or nil if it has given none.
func (r *Replica) Statuses(answers []usig.Status) {
	if !r.stopped() {
		r.attester.OnStatuses(answers)
	}
}

// Offer takes an update from anyone. That is a handover or a recovery order, as package
// membership encodes them. If the replica follows it, it comes back as Output.Next.
func (r *Replica) Offer(update []byte) error {
	if r.stopped() {
		return r.env.Err()
	}
	return r.handover.Offer(update)
}

// SetDate gives the Unix time. Only readmission requests depend on it.
func (r *Replica) SetDate(unix int64) { r.readmission.SetDate(unix) }

// Readmit asks the cluster to admit the key of a restarted enclave, and keeps asking
// until it has. The replica fills in Config and Time.
func (r *Replica) Readmit(enclave membership.Readmission) { r.readmission.Begin(enclave) }
