package crypt

import (
	"crypto/rand" //nolint:depguard // Only NewSeed uses it, and only hosts make keys.

	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519/extra/cache"
)

// cachedKeys bounds the expanded public keys that a verifier keeps.
const cachedKeys = 2048

// Under ZIP-215 single and batch verification accept the same signatures, so
// replicas that group signatures differently still agree.
var zip215 = &ed25519.Options{Verify: ed25519.VerifyOptionsZIP_215}

// Seed is the secret from which an Ed25519 key pair follows.
type Seed [32]byte

// NewSeed draws a seed from the operating system.
func NewSeed() Seed {
	var seed Seed
	_, _ = rand.Read(seed[:]) // documented never to fail
	return seed
}

type signer struct{ key ed25519.PrivateKey }

// NewSigner returns the Ed25519 signer of a seed. It is safe for concurrent use.
func NewSigner(seed Seed) Signer { return signer{ed25519.NewKeyFromSeed(seed[:])} }

func (s signer) Public() PublicKey { return PublicKey(s.key[ed25519.SeedSize:]) }

func (s signer) Sign(message []byte) Signature { return Signature(ed25519.Sign(s.key, message)) }

type verifier struct{ keys *cache.Verifier }

// NewVerifier returns an Ed25519 verifier. It is safe for concurrent use.
func NewVerifier() Verifier { return verifier{cache.NewVerifier(cache.NewLRUCache(cachedKeys))} }

func (v verifier) Verify(claims ...Claim) bool {
	switch len(claims) {
	case 0:
		return true
	case 1:
		c := &claims[0]
		return v.keys.VerifyWithOptions(c.Key[:], c.Message, c.Signature[:], zip215)
	}
	batch := ed25519.NewBatchVerifierWithCapacity(len(claims))
	for i := range claims {
		c := &claims[i]
		v.keys.AddWithOptions(batch, c.Key[:], c.Message, c.Signature[:], zip215)
	}
	return batch.VerifyBatchOnly(nil)
}

// UnownedKey derives from a text a valid public key that nobody can sign for: the first of its
// repeated hashes that is a point of the curve. About half of all hashes are.
func UnownedKey(text []byte) PublicKey {
	for key := Hash(text); ; key = Hash(key[:]) {
		if _, err := curve.NewEdwardsPoint().SetCompressedY((*curve.CompressedEdwardsY)(&key)); err == nil {
			return PublicKey(key)
		}
	}
}
