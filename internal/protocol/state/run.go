package state

import (
	"bytes"
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Ran is what a block did with one request.
type Ran struct {
	Request *wire.Request
	// Results answers the request's commands. It leaves out those that were deferred, and those that ran
	// earlier with a large result or a receipt, which Lookup gives. The values must not be changed.
	Results []wire.Result
	// Deferred says that the block ran out of work. The commands without a
	// result left no trace, and must be ordered again.
	Deferred bool
	// Fresh counts the commands that the application ran now.
	Fresh int
}

// Run runs the block at the next slot in a new layer. Its payload may be nil.
// An error is the store's, and is fatal.
func (s *State) Run(block wire.Ref, payload *wire.Payload) ([]Ran, error) {
	if s.final.fault != nil {
		return nil, s.final.fault
	}
	if payload == nil || len(payload.Requests) == 0 {
		s.push(block, BlockWeight)
		return nil, nil
	}
	s.push(block, BlockWeight+uint64(len(payload.Bytes())))
	s.panicLogged, s.ended = false, false
	s.migrate()
	ran := make([]Ran, len(payload.Requests))
	for i, r := range payload.Requests {
		ran[i] = s.runRequest(r)
	}
	s.flushSessions()
	s.flushEvents()
	s.closeTop()
	if s.final.fault != nil {
		return nil, s.final.fault
	}
	return ran, nil
}

func (s *State) exhausted() bool { return s.work >= MaxBlockWork || s.ended || s.final.fault != nil }

func (s *State) runRequest(r *wire.Request) Ran {
	caller, listed := s.clients[r.Client]
	switch {
	case s.ended:
		return Ran{Request: r, Deferred: true} // the next configuration may list its client
	case !listed && !s.FromReplica(r):
		return Ran{Request: r, Results: refuse(r, wire.Denied)}
	case s.exhausted():
		return Ran{Request: r, Deferred: true}
	case !listed:
		s.change(r.Client, r.Commands[0].Body)
		return Ran{Request: r, Fresh: 1}
	}
	session := s.enter(r)
	if session == nil {
		return Ran{Request: r, Results: refuse(r, wire.Expired)}
	}
	session.raiseFloor(r.Done)

	ran := Ran{Request: r, Results: make([]wire.Result, 0, len(r.Commands))}
	for i, command := range r.Commands {
		if s.exhausted() {
			ran.Deferred = true
			break
		}
		result := wire.Result{Sequence: r.First + uint64(i), Outcome: wire.Expired}
		if at, found := session.find(result.Sequence); found {
			s.work += operationWork
			if session.entries[at].index != 0 {
				continue // repeating a large result would starve the commands after it for ever
			}
			if result = s.recall(session.entries[at], len(s.layers)); result.Voucher != nil {
				continue // signing a receipt again would starve them too
			}
		} else if result.Sequence >= session.floor {
			session.entries = slices.Insert(session.entries, at, s.runCommand(r.Client, caller, command, &result))
			session.changed = true
			ran.Fresh++
		}
		ran.Results = append(ran.Results, result)
	}
	return ran
}

// runCommand fills in a new command's result, and returns what its session is to remember.
func (s *State) runCommand(client crypt.PublicKey, caller string, command wire.Command, result *wire.Result) entry {
	switch {
	case !command.System:
		result.Outcome, result.Value = s.execute(s.app, caller, command.Body)
	case s.queryPrefix != nil && bytes.HasPrefix(command.Body, s.queryPrefix):
		result.Outcome, result.Value = s.query(caller, command.Body[len(s.queryPrefix):])
		return entry{sequence: result.Sequence, outcome: wire.Forgotten} // a client that missed the result asks anew
	default:
		result.Outcome, result.Value = s.change(client, command.Body)
	}
	kept := s.keep(result.Sequence, result.Outcome, result.Value)
	if command.Receipt && !command.System { // a system command's result must not pass for the application's
		kept.voucher = &wire.Voucher{Command: crypt.Hash(command.Body), Slot: s.runningSlot()}
		result.Voucher = kept.voucher
		s.work += voucherWork
	}
	return kept
}

// beginTx returns the Tx for a command of the running block.
func (s *State) beginTx(caller string) *Tx {
	return &Tx{
		state: &s.layeredState, config: s.config, log: s.log, panicLogged: &s.panicLogged, progress: &s.progress,
		caller: caller, workLimit: s.work + MaxCommandWork,
	}
}

// execute runs one command, and undoes its writes if it fails. What it returns
// means nothing if the store has failed.
func (s *State) execute(app App, caller string, command []byte) (wire.Outcome, []byte) {
	mark, tx := s.mark(), s.beginTx(caller)
	outcome, value := tx.run(app, command)
	if outcome != wire.OK {
		s.revert(mark)
	} else if tx.emitted != nil {
		s.emitted = append(s.emitted, *tx.emitted...)
	}
	return outcome, value
}

// query runs a query that has come through the log.
func (s *State) query(caller string, body []byte) (wire.Outcome, []byte) {
	s.flushEvents() // so that the next event's position follows those of earlier commands
	return s.beginTx(caller).query(s.app, body)
}

func refuse(r *wire.Request, outcome wire.Outcome) []wire.Result {
	results := make([]wire.Result, len(r.Commands))
	for i := range results {
		results[i] = wire.Result{Sequence: r.First + uint64(i), Outcome: outcome}
	}
	return results
}
