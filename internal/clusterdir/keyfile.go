package clusterdir

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"

	"github.com/duobft/duobft/internal/crypt"
)

// Key files are PKCS #8 in PEM, as `openssl genpkey -algorithm ed25519` writes them.
const pemType = "PRIVATE KEY"

func encodeKey(seed crypt.Seed) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(ed25519.NewKeyFromSeed(seed[:]))
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: pemType, Bytes: der}), nil
}

func readKey(path string) (crypt.Seed, error) {
	text, err := readText(path)
	if err != nil {
		return crypt.Seed{}, err
	}
	if block, _ := pem.Decode(text); block != nil && block.Type == pemType {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // any failure gets the one message below
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return crypt.Seed(key.Seed()), nil
		}
	}
	return crypt.Seed{}, invalid("%s is not an Ed25519 private key in unencrypted PKCS #8 PEM: restore the file that `duobft init` wrote", path)
}
