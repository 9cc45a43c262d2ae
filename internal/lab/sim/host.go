package sim

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	labhost "github.com/duobft/duobft/internal/lab/host"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// maxInbox is what a paused host's sockets hold before they drop.
	maxInbox = 256
	// sizesEvery is how many turns pass between checks of a replica's queues.
	sizesEvery = 16
	perMille   = 1000
)

// host is a machine that runs one replica, as package replica says a host must.
type host struct {
	c *Cluster
	// id is the replica's stable id, and its address.
	id      int
	name    string
	correct bool
	// observer says that it never votes, and then it has no id.
	observer bool
	own      ownParty
	disk     *disk
	// followed is the durable part of its history of updates, and epoch is the one that this leads to.
	followed *membership.History
	epoch    *epoch
	keyring
	// program is the newest rules that it can run, and unfit says that it is down because they are not enough.
	program cluster.Rules
	unfit   bool
	// audience is who hears this host; twins have different ones.
	audience set
	twin     *host

	// clockRate is in thousandths of true time.
	clockRate time.Duration
	// lag is the longest that input waits for a turn, and so makes turns of many inputs.
	lag                       time.Duration
	syncDelay                 func() time.Duration
	pausedUntil, stalledUntil time.Duration

	// divergeNext makes the application's next run write something extra. From then on the host has
	// diverged: it counts among the f, and its state may differ.
	divergeNext, diverged bool
	// quirk, unless it is zero, is what every run of the application writes extra.
	quirk byte

	// broken says that it stays faulty after the healing, and retired that it has left and been stopped.
	broken, retired bool
	// dateError is how wrong its date is, in seconds.
	dateError int64

	// incarnation counts crashes and changes of core, so that a step scheduled before one of them does
	// nothing.
	incarnation int
	process
}

// process is what a crash destroys.
type process struct {
	up bool
	// core is nil, and index -1, unless it is a member or a leaver.
	core  labhost.Core
	index int
	// switching says that an update is on its way to the disk.
	switching, endorsed, released bool
	born                          time.Duration
	inbox                         []input
	events                        []replica.Event
	held                          []heldOutput
	syncing                       bool
	waking                        bool
	wakeAt                        time.Duration
	turns                         int
	advanced                      bool // final state has moved since its digest was last looked at
	finalSlot                     uint64
	digest                        crypt.Digest
	chainWrites                   []chainWrite // those that are not yet durable
	// snapshots counts those of the store that are not released.
	snapshots *int
	// afterDrain is done once the core's output so far is held.
	afterDrain []func()
	// probed holds, for each nonce, how far the replica was on each chain when that came.
	probed map[crypt.Digest][]wire.Ref
	// migrated and migrationFailed are what the replica last said of its records.
	migrated        int
	migrationFailed bool
	// These are kept only once the host has diverged.
	repairing  bool
	ownDigests map[uint64]crypt.Digest
}

// input is a peer's message, or else something to do.
type input struct {
	from     int
	envelope wire.Envelope
	do       func(labhost.Core)
}

// heldOutput waits for the disk. Events wait with it, as they too count only
// once the outside can know of them.
type heldOutput struct {
	replica.Output
	events  []replica.Event
	batches int
	// then is done in its turn, and may use view.
	then func()
	view *state.View
}

var errDiskFull = errors.New("simulated disk is full")

// disk is a store that can refuse a write.
type disk struct {
	*memstore.Store
	// full makes the next write fail, and refused says that one has.
	full, refused bool
	// owner, if set, tells the model of each write and sync.
	owner *host
}

func (d *disk) Apply(batch *storage.Batch) error {
	if d.full {
		d.full, d.refused = false, true
		return errDiskFull
	}
	err := d.Store.Apply(batch)
	if d.owner != nil {
		d.owner.modelWrite(batch)
	}
	return err
}

func (d *disk) Sync(batches int) {
	d.Store.Sync(batches)
	if d.owner != nil {
		d.owner.modelSync()
	}
}

func newHost(c *Cluster, id int) *host {
	h := &host{
		c: c, id: id, name: fmt.Sprint("r", id), correct: !c.byzantineIDs.has(id), followed: c.origin, program: newestProgram,
		disk: &disk{Store: memstore.New()}, audience: everybody, clockRate: perMille,
		syncDelay: func() time.Duration { return c.options.SyncDelay },
	}
	h.disk.owner = h
	h.makeKeys(!h.correct || c.options.enclaves || slices.Contains(c.options.OutsideUSIG, id))
	if len(c.epochs) > 0 {
		h.epoch = c.epochs[0]
	}
	return h
}

func (h *host) start() {
	if h.up || h.retired {
		return
	}
	if h.observer {
		h.startObserver()
		return
	}
	c, config := h.c, h.epoch.Config
	h.disk.full, h.disk.refused = false, false
	wasUnfit := h.unfit
	h.up, h.unfit, h.index = true, false, h.placeIn(config)
	defer c.exchangeWith(h)
	defer h.resumeOwn()
	if h.index < 0 {
		c.tracef("%s waits to be listed", h.name)
		return
	}
	options := h.options()
	if options.Identity = h.epoch.identity(h.index); h.member() {
		h.connectUSIG(&options)
	}
	c.tracef("%s starts at %+v", h.name, h.followed.Epoch())
	core, err := h.newCore(options)
	if err != nil {
		if !h.refusesRules(err) {
			h.stopped(err)
		}
		return
	}
	c.countIf("program: went on once upgraded", wasUnfit)
	h.core, h.born, h.advanced = core, c.now, true
	h.modelStart()
	if options.USIGLost && config.Attestation != nil {
		h.askForReadmission()
	}
	h.wake(c.now)
	for _, client := range c.clients {
		client.connect(h)
	}
}

func (h *host) options() replica.Options {
	o := &h.c.options
	h.snapshots = new(int)
	return replica.Options{
		Config: h.epoch.Config, ID: h.index, Secret: h.c.newSecret(), Verifier: verifier{},
		Store: countingStore{h.disk, h, h.snapshots}, App: h.app, Application: h.application(), Log: h.logger(), Observer: h.observe,
		ViewTimeout: o.ViewTimeout, PoolCommands: o.PoolCommands,
		BlockCommands: o.BlockCommands, BlockBytes: o.BlockBytes, ChunkBytes: o.ChunkBytes,
	}
}

func (h *host) newCore(o replica.Options) (labhost.Core, error) {
	switch {
	case h.c.options.Core != nil:
		return h.c.options.Core(o)
	case h.wireVersion() < wire.ReplicaVersion(o.Config): // to the others it is as good as down
		return nil, errNoLinks
	case o.ID >= o.Config.N():
		return replica.NewLeaver(o)
	}
	return replica.New(o)
}

func (h *host) logger() *slog.Logger {
	if h.c.options.Trace == nil {
		return slog.New(slog.DiscardHandler)
	}
	return traceLogger(h.c, h.name)
}

// crash keeps the first few of the batches that were not synced.
func (h *host) crash(keep int) {
	if !h.up {
		return
	}
	h.disk.Sync(h.disk.Synced() + keep)
	lost := h.disk.Applied() - h.disk.Synced()
	h.c.tracef("%s crashes, losing %d writes and %d outputs", h.name, lost, len(h.held))
	h.c.countIf("host: crash lost writes", lost > 0)
	h.c.countIf("host: crash lost outputs", len(h.held) > 0)
	h.c.countIf("host: crash lost an update", h.switching)
	h.disk.Crash()
	h.epoch.ledger.mayHaveLostOutput(h)
	h.stop()
	h.endOwn()
}

// stop ends the core, and with it every link.
func (h *host) stop() {
	h.modelStop()
	h.incarnation++
	h.process = process{}
	for _, client := range h.c.clients {
		client.disconnect(h)
	}
}

// stopped handles a replica's fatal error, which is a violation unless the disk was full.
func (h *host) stopped(err error) {
	if h.correct && !h.disk.refused {
		h.c.fail("fatal error", "%s: %v", h.name, err)
	}
	h.c.tracef("%s stops: %v", h.name, err)
	h.c.countIf("host: stopped by a full disk", h.disk.refused)
	h.crash(0)
	h.c.After(h.c.options.ViewTimeout/2, h.start)
}

// later schedules a step that a crash cancels.
func (h *host) later(delay time.Duration, do func()) {
	incarnation := h.incarnation
	h.c.After(delay, func() {
		if h.incarnation == incarnation {
			do()
		}
	})
}

func (h *host) accept(in input) {
	c := h.c
	if h.core == nil || in.do == nil && len(h.inbox) >= maxInbox {
		return
	}
	h.inbox = append(h.inbox, in)
	if h.lag > 0 {
		h.wake(c.now + c.rng.span(0, h.lag))
		return
	}
	h.turn()
}

func (h *host) wake(at time.Duration) {
	if h.waking && h.wakeAt <= at {
		return
	}
	h.waking, h.wakeAt = true, at
	h.c.After(at-h.c.now, func() {
		if h.waking && h.wakeAt == at {
			h.waking = false
			h.turn()
		}
	})
}

func (h *host) turn() {
	c, core := h.c, h.core
	if c.now < h.pausedUntil {
		h.wake(h.pausedUntil)
		return
	}
	written := h.disk.Applied()
	core.Tick((c.now - h.born) * h.clockRate / perMille)
	if engine, ok := core.(*replica.Replica); ok {
		engine.SetDate(c.date() + h.dateError)
	}
	for i := range h.inbox {
		if in := &h.inbox[i]; in.do != nil {
			in.do(core)
		} else {
			core.Receive(in.from, in.envelope)
		}
	}
	h.inbox = h.inbox[:0]
	if !h.drain() {
		return
	}
	worked := core.Execute()
	if !h.drain() {
		return
	}
	for _, do := range h.afterDrain {
		do()
	}
	h.afterDrain = nil
	h.flush()
	if h.disk.Applied() != written {
		if c.lastNoise = c.now; h.correct {
			c.lastWrite = c.now
		}
	}
	if h.correct && h.member() || h.observer {
		h.inspect()
	} else if h.correct {
		h.retireIfReleased()
	}
	if worked {
		h.wake(c.now + c.rng.span(0, h.lag))
		return
	}
	next := min(core.NextTick(), forever)
	h.wake(max(h.born+(next*perMille+h.clockRate-1)/h.clockRate, c.now+time.Microsecond))
}

func (h *host) observe(event replica.Event) {
	if h.correct {
		if event.Kind == replica.HybridCommit || event.Kind == replica.FinalCommit {
			h.checkProgram()
		}
		h.checkTrailIsKept(event)
		h.modelDecision(event)
		h.events = append(h.events, event)
		h.advanced = true
	}
}

func (h *host) drain() bool {
	out, err := h.core.Drain()
	if err != nil {
		h.stopped(err)
		return false
	}
	if h.disk.refused {
		h.c.fail("full disk", "%s went on after a write failed", h.name)
	}
	if h.diverged && h.member() {
		h.watchRepair(&out)
	}
	if out.Sync || len(out.Sends)+len(out.Answers)+len(out.Own)+len(out.Reads)+len(out.Nonces)+len(out.Asks)+len(h.events) > 0 {
		h.held = append(h.held, heldOutput{Output: out, events: h.events, batches: h.disk.Applied()})
		h.events = nil
		h.flush()
	}
	return true
}

// flush releases outputs up to the first that needs a sync, and starts that sync.
func (h *host) flush() {
	ready := 0
	for ; ready < len(h.held) && (!h.held[ready].Sync || h.held[ready].batches <= h.disk.Synced()); ready++ {
		h.release(&h.held[ready])
	}
	h.held = slices.Delete(h.held, 0, ready)
	if len(h.held) == 0 || h.syncing {
		return
	}
	h.syncing = true
	batches := h.disk.Applied()
	h.later(max(h.syncDelay(), h.stalledUntil-h.c.now, h.pausedUntil-h.c.now), func() {
		h.syncing = false
		h.disk.Sync(batches)
		h.flush()
	})
}

func (h *host) release(out *heldOutput) {
	if h.observer {
		h.releaseAsObserver(out)
	} else {
		h.releaseAsReplica(out)
	}
	for _, m := range out.Own {
		h.answerOwn(m)
	}
	for _, readable := range out.Reads {
		h.endReads(readable)
	}
	if out.then != nil {
		out.then()
	}
	if out.Next != nil {
		h.followCore(out.Next)
	}
}

func (h *host) releaseAsReplica(out *heldOutput) {
	c, e := h.c, h.epoch
	for _, event := range out.events {
		c.counts[string(event.Kind)]++
		c.traceEvent(h, event)
		if c.OnEvent != nil {
			c.OnEvent(h.id, event)
		}
	}
	for _, send := range out.Sends {
		e.ledger.learn(send.Envelope)
	}
	for _, send := range out.Sends {
		if h.correct && h.member() {
			h.checkSent(send.Envelope)
		}
		e.send(h, send)
	}
	for _, answer := range out.Answers {
		if !restsOnCommits(answer.Message) {
			c.answer(h, answer)
		}
	}
	for _, event := range out.events {
		if c.options.Core == nil {
			e.ledger.observed(h.index, event)
		} else {
			c.execution.sawEvent(h, event)
		}
	}
	h.modelOutput(out)
	for _, answer := range out.Answers {
		if restsOnCommits(answer.Message) {
			c.answer(h, answer)
		}
	}
	if len(out.Asks) > 0 {
		h.device.offer(out.Asks)
	}
	if len(out.Nonces) > 0 {
		h.device.askStatuses(out.Nonces)
	}
}

// restsOnCommits reports whether a message is checked against the commits that leave with it.
func restsOnCommits(m wire.ToClient) bool {
	_, ok := m.(*wire.QueryReply)
	return ok
}

// checkSent checks a correct member's message to a peer or an observer.
func (h *host) checkSent(e wire.Envelope) {
	h.epoch.checkAllowed(h.name, e.Message)
	h.epoch.ledger.sent(h.index, e)
	h.checkEndorsement(e)
	h.checkDurable(e)
	if position, ok := e.Message.(*wire.Position); ok {
		h.checkPosition(position)
	}
}

// inspect checks what a replica says of itself.
func (h *host) inspect() {
	if h.advanced {
		h.advanced = false
		info := h.core.Info()
		h.finalSlot, h.digest = info.FinalHeight, info.StateDigest
		if details := info.Details; details != nil {
			h.migrated, h.migrationFailed = details.Migrated, details.MigrationError != ""
		}
		// In MinBFT, final state can rest on a vote of its own that a crash would erase.
		h.held = append(h.held, heldOutput{then: func() { h.c.execution.sawState(h, info) }})
		h.flush()
	}
	if h.turns++; h.turns%sizesEvery == 0 {
		h.checkSizes()
	}
}

func (h *host) checkSizes() {
	if engine, ok := h.core.(*replica.Replica); ok {
		engine.Sizes(func(name string, size, limit int) {
			if size > limit {
				h.c.fail("bounded queues", "%s holds %d %s, and the limit is %d", h.name, size, name, limit)
			}
		})
	}
}
