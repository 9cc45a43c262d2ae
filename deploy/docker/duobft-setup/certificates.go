package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"
)

const certificateYears = 10

// credential is a certificate with its private key.
type credential struct {
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// makeCertificates writes the gateway's certificate and one client's. The authority's
// key is never stored, so no third can be made.
func makeCertificates(serverDir, clientDir string) error {
	ca, err := issue("DuoBFT Compose authority", &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign}, nil)
	if err != nil {
		return err
	}
	return errors.Join(
		ca.equip(serverDir, "server", &x509.Certificate{
			KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
			DNSNames: []string{"gateway", "localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		}),
		ca.equip(clientDir, "client", &x509.Certificate{
			KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
		}),
	)
}

// issue makes a key and its certificate, which is self-signed if ca is nil.
func issue(name string, template *x509.Certificate, ca *credential) (*credential, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template.Subject, template.BasicConstraintsValid = pkix.Name{CommonName: name}, true
	// Docker may run in a virtual machine whose clock is ahead of the host's.
	template.NotBefore, template.NotAfter = time.Now().AddDate(0, 0, -1), time.Now().AddDate(certificateYears, 0, 0)
	if ca == nil {
		ca = &credential{template, key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca.certificate, key.Public(), ca.key)
	if err != nil {
		return nil, err
	}
	certificate, err := x509.ParseCertificate(der)
	return &credential{certificate, key}, err
}

// equip writes NAME.crt, NAME.key and ca.crt.
func (ca *credential) equip(dir, name string, template *x509.Certificate) error {
	leaf, err := issue(name, template, ca)
	if err != nil {
		return err
	}
	key, err := x509.MarshalPKCS8PrivateKey(leaf.key)
	if err != nil {
		return err
	}
	write := func(file, kind string, der []byte) error {
		return os.WriteFile(filepath.Join(dir, file), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
	}
	return errors.Join(
		os.MkdirAll(dir, 0o700),
		write("ca.crt", "CERTIFICATE", ca.certificate.Raw),
		write(name+".crt", "CERTIFICATE", leaf.certificate.Raw),
		write(name+".key", "PRIVATE KEY", key),
	)
}
