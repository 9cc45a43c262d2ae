package usig

import (
	"bytes"
	"slices"
	"testing"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

// Enclaves and replicas of other releases make and check these bytes, so they cannot change.
func TestTextsAreFixed(t *testing.T) {
	number := func(n byte) []byte { return []byte{7: n} }
	digest, key := crypt.Digest{9}, crypt.PublicKey{10}
	attestation := Statement{Lane: 2, Position: Position{3, 4, 5}, Digest: digest}
	sealed := attestation
	sealed.Seal, sealed.Floor = true, Position{6, 7, 8}
	subject := slices.Concat(number(2), number(3), number(4), number(5), digest[:])
	binding := Binding(testCluster, 2, key)
	bound := crypt.Hash(slices.Concat([]byte("duobft/1/enclave\x00"), testCluster[:], number(2), key[:]))

	for name, c := range map[string]struct{ got, want []byte }{
		"attestation": {attestation.Text(testCluster), slices.Concat([]byte("duobft/1/attestation\x00"), testCluster[:], subject)},
		"seal":        {sealed.Text(testCluster), slices.Concat([]byte("duobft/1/seal\x00"), testCluster[:], number(6), number(7), number(8), subject)},
		"status": {
			Status{Nonce: digest, Last: []Position{{3, 4, 5}}}.Text(testCluster),
			slices.Concat([]byte("duobft/1/status\x00"), testCluster[:], digest[:], number(3), number(4), number(5)),
		},
		"binding": {binding[:], slices.Concat(bound[:], make([]byte, 32))},
	} {
		if !bytes.Equal(c.got, c.want) {
			t.Errorf("%s:\n got %x\nwant %x", name, c.got, c.want)
		}
	}
}
