package daemontest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Identity is a certificate and its key, in files. Any identity can sign others.
type Identity struct {
	CertFile, KeyFile string
	// CAFile is the certificate of the authority that signed it.
	CAFile string

	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// NewAuthority returns a self-signed identity.
func NewAuthority(t testing.TB) Identity {
	return issue(t, Identity{}, &x509.Certificate{Subject: pkix.Name{CommonName: "test authority"}, IsCA: true, KeyUsage: x509.KeyUsageCertSign})
}

// Issue returns an identity with that common name, good for a client, or a server on 127.0.0.1.
func (id Identity) Issue(t testing.TB, name string, changes ...func(*x509.Certificate)) Identity {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth},
	}
	for _, change := range changes {
		change(template)
	}
	return issue(t, id, template)
}

func issue(t testing.TB, ca Identity, template *x509.Certificate) Identity {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := Dir(t)
	id := Identity{CertFile: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem"), CAFile: ca.CertFile}
	var err error
	id.key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(err)
	template.BasicConstraintsValid, template.NotBefore = true, time.Now().Add(-24*time.Hour)
	if template.NotAfter.IsZero() {
		template.NotAfter = time.Now().Add(24 * time.Hour)
	}
	if ca.cert == nil {
		ca.cert, ca.key = template, id.key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca.cert, id.key.Public(), ca.key)
	must(err)
	id.cert, err = x509.ParseCertificate(der)
	must(err)
	key, err := x509.MarshalPKCS8PrivateKey(id.key)
	must(err)
	must(os.WriteFile(id.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	must(os.WriteFile(id.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	return id
}

// Flags returns the flags that give this identity to a daemon, or to pillion.
func (id Identity) Flags(more ...string) []string {
	return append([]string{"--tls-cert", id.CertFile, "--tls-key", id.KeyFile, "--tls-ca", id.CAFile}, more...)
}

// ClientConfig returns the TLS configuration of a client with this identity, which trusts an authority.
func (id Identity) ClientConfig(trusted Identity) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AddCert(trusted.cert)
	if id.cert != nil {
		// Not Certificates, which would be held back from a server that asks for another authority.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return &tls.Certificate{Certificate: [][]byte{id.cert.Raw}, PrivateKey: id.key}, nil
		}
	}
	return config
}
