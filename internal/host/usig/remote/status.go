package remote

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// ErrNoStatus means that the daemon's build is from before there were statuses.
var ErrNoStatus = errors.New("the USIG daemon is too old to give statuses")

var errBusy = errors.New("the USIG has not yet answered an earlier batch of nonces")

// maxChains is as many as a USIG has lanes for.
const maxChains = int(usig.MaxLanes / 2)

// Statuses has the daemon give its status for each nonce, as usig.Device does. If ctx ends first, the
// link stays, because votes depend on it. Until that late answer has come, further calls fail at
// once, so an attestation never waits behind more than one batch of nonces.
func (c *Conn) Statuses(ctx context.Context, nonces []crypt.Digest, chains int) ([]usig.Status, error) {
	switch {
	case c.protocol != protocolStatus:
		return nil, ErrNoStatus
	case len(nonces) > usig.MaxNonces || chains < 1 || chains > maxChains:
		return nil, fmt.Errorf("%d nonces for %d chains: the limits are %d and %d", len(nonces), chains, usig.MaxNonces, maxChains)
	case !c.nonces.turn.TryLock():
		return nil, errBusy
	}
	var (
		r   reply
		err error
	)
	frame, answered := encodeNonces(nonces, chains), make(chan struct{})
	go func() { // ends with the link, at the latest
		r, err = c.roundTrip(&c.nonces, frame)
		c.nonces.turn.Unlock()
		close(answered)
	}()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-answered:
	}
	if err != nil {
		return nil, err
	}
	statuses, ok := decodeStatuses(r.body, nonces, chains)
	if !ok {
		return nil, c.end(errMalformed)
	}
	return statuses, nil
}

func (s *server) answerNonces(body []byte) ([]byte, error) {
	nonces, chains, ok := decodeNonces(body)
	if !ok {
		return nil, errMalformed
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	out := newFrame(kindStatuses, len(nonces)*statusSize(chains))
	for _, nonce := range nonces {
		status, err := s.counter.Status(nonce, chains)
		if err != nil {
			return nil, err
		}
		for _, last := range status.Last {
			out = appendPosition(out, last)
		}
		out = append(out, status.Signature[:]...)
	}
	return out, nil
}

const (
	chainsSize = 4
	nonceSize  = len(crypt.Digest{})
)

func statusSize(chains int) int { return chains*positionSize + len(crypt.Signature{}) }

func encodeNonces(nonces []crypt.Digest, chains int) []byte {
	out := binary.BigEndian.AppendUint32(newFrame(kindNonces, chainsSize+nonceSize*len(nonces)), uint32(chains))
	for _, nonce := range nonces {
		out = append(out, nonce[:]...)
	}
	return out
}

func decodeNonces(body []byte) (nonces []crypt.Digest, chains int, ok bool) {
	if len(body)%nonceSize != chainsSize || len(body)/nonceSize > usig.MaxNonces {
		return nil, 0, false
	}
	for nonce := range slices.Chunk(body[chainsSize:], nonceSize) {
		nonces = append(nonces, crypt.Digest(nonce))
	}
	chains = int(binary.BigEndian.Uint32(body))
	return nonces, chains, chains >= 1 && chains <= maxChains
}

func decodeStatuses(body []byte, nonces []crypt.Digest, chains int) (statuses []usig.Status, ok bool) {
	if len(body) != len(nonces)*statusSize(chains) {
		return nil, false
	}
	for i, nonce := range nonces {
		record := body[i*statusSize(chains):]
		status := usig.Status{Nonce: nonce, Last: make([]usig.Position, chains), Signature: crypt.Signature(record[chains*positionSize:])}
		for chain := range status.Last {
			status.Last[chain] = decodePosition(record[chain*positionSize:])
		}
		statuses = append(statuses, status)
	}
	return statuses, true
}
