package usig

import (
	"fmt"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

// MaxNonces bounds the statuses that a USIG in another process is asked for at once.
const MaxNonces = 64

// Status says that, at some time after Nonce was drawn, the USIG had attested no vote above Last,
// which has one position for each chain. So its replica cannot hide a vote from a reader.
type Status struct {
	Nonce     crypt.Digest
	Last      []Position
	Signature crypt.Signature
}

// Text is what the status's signature covers.
func (s Status) Text(cluster crypt.Digest) []byte {
	t := crypt.NewText("status", cluster).Digest(s.Nonce)
	for _, p := range s.Last {
		t = t.Uint(p.Config).Uint(p.View).Uint(p.Height)
	}
	return t
}

// Status implements Device. It changes nothing, so nothing is saved.
func (c *Counter) Status(nonce crypt.Digest, chains int) (Status, error) {
	if chains < 1 || chains > MaxLanes/2 {
		return Status{}, fmt.Errorf("a USIG has from 1 to %d chains, not %d", MaxLanes/2, chains)
	}
	s := Status{Nonce: nonce, Last: make([]Position, chains)}
	for chain := range s.Last {
		s.Last[chain] = c.lanes[VoteLane(chain)].last
	}
	s.Signature = c.key.Sign(s.Text(c.cluster))
	return s, nil
}
