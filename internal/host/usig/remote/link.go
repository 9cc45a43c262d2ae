package remote

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

// handshakeTimeout bounds the TLS handshake and the first frame in each direction together.
const handshakeTimeout = 10 * time.Second

// The handshake picks the newest protocol that both ends have. A daemon hangs up on a frame that it
// does not know, so a replica must not find out by trying.
const (
	protocolFirst  = "duobft-usig"
	protocolStatus = "duobft-usig/2"
)

// maxSocketPath is the limit on macOS, and just below that on Linux.
const maxSocketPath = 103

// ParseAddress splits "unix:PATH" or "HOST:PORT" as package net wants it.
func ParseAddress(address string) (network, target string, err error) {
	if path, ok := strings.CutPrefix(address, "unix:"); ok {
		if path == "" || path[0] == '@' || len(path) > maxSocketPath {
			return "", "", fmt.Errorf("%q needs the path of a socket file, of 1 to %d bytes", address, maxSocketPath)
		}
		return "unix", path, nil
	}
	_, port, _ := net.SplitHostPort(address) // a failure leaves no port
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", "", fmt.Errorf("%q is neither unix:PATH nor HOST:PORT", address)
	}
	return "tcp", address, nil
}

// Listen opens a daemon's address. A Unix socket gets the given mode, and takes
// the place of one that a killed daemon left behind.
func Listen(address string, mode fs.FileMode) (net.Listener, error) {
	network, target, err := ParseAddress(address)
	if err != nil {
		return nil, err
	}
	if network == "tcp" {
		return net.Listen(network, target)
	}
	if abandoned(target) {
		_ = os.Remove(target) // if it stays, Listen says so
	}
	listener, err := net.Listen(network, target)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(target, mode); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func abandoned(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := net.DialTimeout("unix", path, handshakeTimeout)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

// newTLS configures either end. The handshake proves that the other side holds the key that peerKey
// returns, and the caller decides whether that is the right key. It is safe to use the USIG key
// here, because nothing that TLS or X.509 signs can be read as a crypt.Text.
func newTLS(seed crypt.Seed) (*tls.Config, error) {
	key := ed25519.NewKeyFromSeed(seed[:])
	blank := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, blank, blank, key.Public(), key)
	if err != nil {
		return nil, fmt.Errorf("making a TLS certificate: %w", err)
	}
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		Certificates:                []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		NextProtos:                  []string{protocolStatus, protocolFirst},
		ClientAuth:                  tls.RequireAnyClientCert,
		InsecureSkipVerify:          true, // keys are pinned; there are no chains or names
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}, nil
}

// peerKey completes the handshake, and returns the key that it proved.
func peerKey(conn *tls.Conn) (crypt.PublicKey, error) {
	if err := conn.Handshake(); err != nil {
		return crypt.PublicKey{}, err
	}
	if chain := conn.ConnectionState().PeerCertificates; len(chain) > 0 {
		if key, ok := chain[0].PublicKey.(ed25519.PublicKey); ok {
			return crypt.PublicKey(key), nil
		}
	}
	return crypt.PublicKey{}, errors.New("the other side has no Ed25519 key")
}
