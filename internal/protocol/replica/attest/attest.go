// Package attest takes what a replica's chains want attested to its USIG, and brings back
// the answers. The USIG runs either in this process, with its state in the replica's store,
// or in another process that the host talks to.
//
// Attester is the only type. Start reading at Attester.Ask. status.go gets the USIG's status for readers.
package attest

import (
	"bytes"
	"fmt"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// stateKey holds the state of a USIG that runs in this process.
var stateKey = []byte{storage.USIGPrefix}

// Attester stands between the chains and the USIG.
type Attester struct {
	env    *env.Env
	chains *chains.Set
	// key and local are nil unless the USIG runs in this process.
	key   crypt.Signer
	local usig.Device
	lost  bool
	// locationStored says that the store records where this USIG key is used.
	locationStored bool
	// waiting says that a USIG in another process has had a batch since askedAt.
	waiting bool
	askedAt time.Duration
	// statuses wait for a USIG in another process, which has been given the first statusesAsked.
	statuses      []statusRequest
	statusesAsked int
	// awaited counts them for each reader.
	awaited map[Reader]int
}

// New returns an Attester that is ready once Load has been called. If key is not nil, the USIG
// runs in this process. If lost is set, no USIG has the key that the configuration lists.
func New(e *env.Env, chains *chains.Set, key crypt.Signer, lost bool) *Attester {
	return &Attester{env: e, chains: chains, key: key, lost: lost, awaited: map[Reader]int{}}
}

// location is the record that says whether the listed USIG key is used inside or outside
// this process. Moving the key would start a second counter, which could contradict the first.
func (a *Attester) location() (key, record []byte) {
	key = crypt.Text{storage.USIGPrefix}.Digest(a.env.Config.USIG(a.env.ID))
	if a.key == nil {
		return key, []byte("outside")
	}
	return key, []byte("inside")
}

// Load recovers a USIG that runs in this process. A USIG whose key has been moved counts as lost.
func (a *Attester) Load() error {
	if a.env.Observing() {
		return nil
	}
	key, here := a.location()
	stored, found, err := a.env.Store.Get(key)
	if a.locationStored = found; found && !bytes.Equal(stored, here) && !a.lost {
		a.env.Log.Error("this replica's USIG key has attested " + string(stored) + " its process, and a second counter would contradict the first; " +
			"it is not used until the key is put back there or replaced")
		a.key, a.lost = nil, true
	}
	if err != nil || a.key == nil {
		return err
	}
	saved, _, err := a.env.Store.Get(stateKey)
	if err != nil {
		return err
	}
	a.local, err = usig.NewCounter(a.env.Config.ID, a.key, saved, func(state []byte) error {
		a.env.Batch.Set(stateKey, state)
		a.env.Write()
		return a.env.Err()
	})
	return err
}

// Lost reports whether the replica has no USIG that it may use.
func (a *Attester) Lost() bool { return a.lost }

// Waiting reports whether a USIG in another process has yet to answer a batch.
func (a *Attester) Waiting() bool { return a.waiting }

// Down reports whether that batch has gone unanswered for a view timeout.
func (a *Attester) Down() bool { return a.waiting && a.env.Now()-a.askedAt >= a.env.ViewTimeout }

// Ask hands the USIG all that the chains are waiting for, and reports whether the answers
// came at once. The chains must have been saved first.
func (a *Attester) Ask() (answered bool) {
	if a.waiting || a.env.Err() != nil {
		return false
	}
	var asks []usig.Request
	for _, c := range a.chains.All() {
		asks = c.Asks(asks)
	}
	if len(asks) == 0 {
		return false
	}
	// The blocks, locks and views, and the answers to the last batch, must be durable before
	// a new attestation can be seen. The same sync covers a USIG in this process: the store
	// keeps its writes in order with the replica's, and its answers leave only after the sync.
	a.env.Sync()
	if a.local == nil {
		a.env.Ask(asks)
		a.waiting, a.askedAt = true, a.env.Now()
		return false
	}
	answers, err := a.local.Attest(asks)
	if err != nil {
		a.env.Fail(fmt.Errorf("asking the USIG: %w", err))
		return false
	}
	a.OnAnswers(answers)
	return true
}

// OnAnswers gives the USIG's answers to the chains that asked for them.
func (a *Attester) OnAnswers(answers []usig.Statement) {
	if a.env.Err() != nil {
		return
	}
	a.waiting = false
	if !a.locationStored {
		a.locationStored = true
		a.env.Batch.Set(a.location())
		a.env.Write()
	}
	for _, answer := range answers {
		if index := answer.Lane.Chain(); index < a.chains.Len() {
			a.chains.Get(index).Attested(answer)
		}
	}
}
