package replica

import (
	"fmt"

	"github.com/duobft/duobft/internal/storage"
	"github.com/duobft/duobft/internal/usig"
)

var usigKey = []byte{storage.USIGPrefix}

func (r *Replica) loadUSIG() error {
	if r.opts.USIGKey == nil {
		return nil
	}
	saved, _, err := r.opts.Store.Get(usigKey)
	if err != nil {
		return err
	}
	r.usig, err = usig.NewCounter(r.config.ID, r.opts.USIGKey, saved, func(state []byte) error {
		r.batch.Set(usigKey, state)
		r.write()
		return r.err
	})
	return err
}

// askUSIG follows saveChains, and reports whether answers came at once. One sync
// covers the replica's writes and those of a USIG in its process: the store
// keeps them in order, and the answers wait behind the sync.
func (r *Replica) askUSIG() bool {
	if r.asking || r.err != nil {
		return false
	}
	var asks []usig.Request
	for _, c := range r.chains {
		asks = c.Asks(asks)
	}
	if len(asks) == 0 {
		return false
	}
	r.out.Sync = true // the blocks, locks and views, and the answers to the last batch
	if r.usig == nil {
		r.out.Asks, r.asking, r.askedAt = asks, true, r.now
		return false
	}
	answers, err := r.usig.Attest(asks)
	if err != nil {
		r.fail(fmt.Errorf("asking the USIG: %w", err))
		return false
	}
	r.Attested(answers)
	return true
}

// Attested takes the USIG's answers to Output.Asks.
func (r *Replica) Attested(answers []usig.Statement) {
	if r.stopped() {
		return
	}
	r.asking = false
	for _, answer := range answers {
		if index := answer.Lane.Chain(); index < len(r.chains) {
			r.chains[index].Attested(answer)
		}
	}
}
