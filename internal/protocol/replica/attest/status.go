package attest

import (
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// These bound the requests that wait for a USIG in another process, of one reader and of all clients
// together. A further one gets no signature.
const readerStatuses, clientStatuses = 4 * usig.MaxNonces, 32 * usig.MaxNonces

// Reader is who wants a status: a client's key, or else an index among the peers that is at most N.
type Reader struct {
	Client crypt.PublicKey
	Peer   int
}

type statusRequest struct {
	reader Reader
	nonce  crypt.Digest
	use    func(usig.Status)
}

// Status calls use with the USIG's status for a nonce, now or soon. It is zero if the USIG gives none.
func (a *Attester) Status(reader Reader, nonce crypt.Digest, use func(usig.Status)) {
	switch {
	case a.local != nil:
		status, err := a.local.Status(nonce, a.chains.Len())
		if err != nil {
			a.env.Fail(fmt.Errorf("asking the USIG: %w", err))
		}
		use(status)
	case a.lost || a.awaited[reader] >= readerStatuses || reader.Client != (crypt.PublicKey{}) && len(a.statuses) >= clientStatuses:
		use(usig.Status{})
	default:
		a.statuses = append(a.statuses, statusRequest{reader, nonce, use})
		a.awaited[reader]++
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
		a.awaited[request.reader]--
		request.use(answers[i])
	}
}

// Size returns the number of statuses that are awaited, and its limit.
func (a *Attester) Size() (size, limit int) {
	return len(a.statuses), clientStatuses + (a.env.Config.N()+1)*readerStatuses
}
