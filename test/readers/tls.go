package readers

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"testing"
	"time"

	"google.golang.org/grpc/credentials"
)

// NewTLSServer is NewServer for an address that is not loopback, such as a container's. It writes a PEM file
// with a key and a certificate, which serve as the server's, the client's and the authority's.
func NewTLSServer(t testing.TB, name, address, file string) *Server {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	host, _, err := net.SplitHostPort(address)
	must(err)
	public, private, err := ed25519.GenerateKey(nil)
	must(err)
	template := &x509.Certificate{
		IPAddresses: []net.IP{net.ParseIP(host)}, NotAfter: time.Now().Add(24 * time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(err)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	must(os.WriteFile(file, text, 0o600))

	config := &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}}, RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM(text)
	return dial(t, name, address, credentials.NewTLS(config), nil)
}
