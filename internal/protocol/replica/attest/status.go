package attest

import (
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// maxStatuses bounds the requests that wait for a USIG in another process. A further one gets no signature.
const maxStatuses = 16 * usig.MaxNonces

type statusRequest struct {
	nonce crypt.Digest
	use   func(usig.Status)
}

// Status calls use with the USIG's status for a nonce, now or soon. It is zero if the USIG gives none.
func (a *Attester) Status(nonce crypt.Digest, use func(usig.Status)) {
	switch {
	case a.local != nil:
		status, err := a.local.Status(nonce, a.chains.Len())
		if err != nil {
			a.env.Fail(fmt.Errorf("asking the USIG: %w", err))
		}
		use(status)
	case a.lost || len(a.statuses) >= maxStatuses:
		use(usig.Status{})
	default:
		a.statuses = append(a.statuses, statusRequest{nonce, use})
	}
}

// AskStatuses hands the next nonces to a USIG in another process, unless it has some.
func (a *Attester) AskStatuses() {
	if a.statusesAsked > 0 || len(a.statuses) == 0 {
		return
	}
	a.statusesAsked = min(len(a.statuses), usig.MaxNonces)
	nonces := make([]crypt.Digest, a.statusesAsked)
	for i := range nonces {
		nonces[i] = a.statuses[i].nonce
	}
	a.env.AskStatus(nonces)
}

// OnStatuses takes the answers to those nonces, which are nil if there are none.
func (a *Attester) OnStatuses(answers []usig.Status) {
	asked := slices.Clone(a.statuses[:a.statusesAsked])
	a.statuses, a.statusesAsked = slices.Delete(a.statuses, 0, a.statusesAsked), 0
	if len(answers) != len(asked) {
		answers = make([]usig.Status, len(asked))
	}
	for i, request := range asked {
		request.use(answers[i])
	}
}

// Size returns the number of statuses that are awaited, and its limit.
func (a *Attester) Size() (size, limit int) { return len(a.statuses), maxStatuses }
