package conformance

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/duobft/duobft/test/proctest"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
)

// selfSigned writes a certificate for 127.0.0.1 that is its own authority.
func selfSigned(t *testing.T) (certFile, keyFile string, pair tls.Certificate) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{{127, 0, 0, 1}}}
	write := func(kind string, data []byte) string {
		path := filepath.Join(t.TempDir(), "file.pem")
		if err := os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: data}), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	certFile = write("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, template, public, private)))
	keyFile = write("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(private)))
	return certFile, keyFile, must(tls.LoadX509KeyPair(certFile, keyFile))
}

func clientCertificates(t *testing.T, c *proctest.Cluster) {
	cert, key, server := selfSigned(t)
	authority, _, known := selfSigned(t)
	_, _, stranger := selfSigned(t)
	// There is no such directory, so these never listen, even if a check is lost.
	refused := func(phrase string, flags ...string) {
		proctest.Run(t, append([]string{"gateway", "--dir", filepath.Join(t.TempDir(), "none")}, flags...)...).Exits(t, 2, phrase)
	}
	refused("not a loopback address", "--listen", "0.0.0.0:0")
	refused("not a loopback address", "--listen", ":0")
	refused("give all three", "--cert", cert, "--key", key)
	refused("holds no certificate", "--cert", cert, "--key", key, "--client-ca", key)

	flags := []string{"--cert", cert, "--key", key, "--client-ca", authority}
	other := proctest.Init(t, 1)
	roots := x509.NewCertPool()
	roots.AddCert(server.Leaf)
	for _, g := range []gateway{startGateway(t, c, flags...), startOnReplica(t, other, 0, flags...)} {
		for name, pair := range map[string]*tls.Certificate{"known": &known, "stranger": &stranger, "none": {}} {
			config := &tls.Config{RootCAs: roots, GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return pair, nil }}
			conn := must(grpc.NewClient("passthrough:///"+g.address, grpc.WithTransportCredentials(credentials.NewTLS(config))))
			_, err := pb.NewKVClient(conn).Range(patient(t), &pb.RangeRequest{Key: []byte("k")})
			if _ = conn.Close(); (err == nil) != (name == "known") {
				t.Errorf("with the certificate %q: %v", name, err)
			}
		}
	}
}
