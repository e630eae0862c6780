// Package authority keeps a certificate authority in a directory, for "pillion tls init".
// A call blocks on the disk.
package authority

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

const (
	authorityLife = 20 * 365 * 24 * time.Hour
	// clockSlack is how far a router's clock may be behind.
	clockSlack = 24 * time.Hour
)

var (
	hostName   = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,62}(\.[A-Za-z0-9][A-Za-z0-9_-]{0,62})*$`)
	clientName = regexp.MustCompile(`^[A-Za-z0-9][\w.@-]{0,63}$`)
)

// Subject is who gets a certificate: a router, by its host names and addresses, or a client, by one name.
type Subject struct {
	Names  []string
	Server bool
}

// File returns the name of the subject's files, less their extensions .pem and .key.
func (s Subject) File() string { return strings.ReplaceAll(s.Names[0], ":", "_") }

// template gives a certificate one use, so that a router cannot act as a client of the others.
func (s Subject) template(life time.Duration) (*x509.Certificate, error) {
	const maxCommonName = 64 // RFC 5280 Appendix A.1
	c := &x509.Certificate{
		Subject: pkix.Name{CommonName: s.Names[0][:min(len(s.Names[0]), maxCommonName)]}, NotAfter: time.Now().Add(life),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if !s.Server {
		if !clientName.MatchString(s.Names[0]) {
			return nil, fmt.Errorf("%.70q cannot name a client; use up to 64 letters, digits and . _ @ -", s.Names[0])
		}
		return c, nil
	}
	// Clients ignore a server's common name, and match the name that they dialled against these.
	c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	for _, name := range s.Names {
		if address, err := netip.ParseAddr(name); err == nil && address.Zone() == "" {
			c.IPAddresses = append(c.IPAddresses, address.AsSlice())
		} else if hostName.MatchString(name) {
			c.DNSNames = append(c.DNSNames, name)
		} else {
			return nil, fmt.Errorf("%.70q is neither a host name nor an address; leave out any port", name)
		}
	}
	return c, nil
}

// Issue writes each subject's certificate and key into dir, and first ca.pem and ca.key
// unless it has them. It returns the paths. After an error it leaves none of them.
func Issue(dir string, subjects []Subject, life time.Duration) (_ []string, err error) {
	templates := make([]*x509.Certificate, len(subjects))
	for i, s := range subjects {
		if templates[i], err = s.template(life); err != nil {
			return nil, err
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	w := writer{dir: dir}
	defer func() {
		if err != nil {
			for _, path := range w.written {
				err = errors.Join(err, os.Remove(path))
			}
		}
	}()
	ca, err := w.authority()
	if err != nil {
		return nil, err
	}
	for i, s := range subjects {
		if _, err := w.sign(s.File(), templates[i], &ca); err != nil {
			return nil, err
		}
	}
	return w.written, nil
}

type writer struct {
	dir     string
	written []string
}

func (w *writer) authority() (tls.Certificate, error) {
	certFile, keyFile := filepath.Join(w.dir, "ca.pem"), filepath.Join(w.dir, "ca.key")
	if _, err := os.Lstat(certFile); errors.Is(err, fs.ErrNotExist) {
		return w.sign("ca", &x509.Certificate{
			Subject: pkix.Name{CommonName: "Pillion authority " + rand.Text()[:8]}, NotAfter: time.Now().Add(authorityLife),
			IsCA: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
		}, nil)
	}
	ca, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return ca, fmt.Errorf("the authority in %s: %w", w.dir, err)
	} else if !ca.Leaf.IsCA || time.Now().After(ca.Leaf.NotAfter) {
		return ca, fmt.Errorf("%s has expired, or is not an authority's certificate; choose another directory", certFile)
	}
	return ca, nil
}

// sign writes a new key and its certificate, which is self-signed if ca is nil.
func (w *writer) sign(name string, template *x509.Certificate, ca *tls.Certificate) (pair tls.Certificate, _ error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return pair, err
	}
	if ca == nil {
		ca = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore, template.BasicConstraintsValid = time.Now().Add(-clockSlack), true
	der, err := x509.CreateCertificate(rand.Reader, template, ca.Leaf, key.Public(), ca.PrivateKey)
	if err != nil {
		return pair, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return pair, err
	}
	if err := w.create(name+".key", 0o600, "PRIVATE KEY", keyDER); err != nil {
		return pair, err
	}
	if err := w.create(name+".pem", 0o644, "CERTIFICATE", der); err != nil {
		return pair, err
	}
	leaf, err := x509.ParseCertificate(der)
	return tls.Certificate{Leaf: leaf, PrivateKey: key}, err
}

func (w *writer) create(name string, mode fs.FileMode, kind string, der []byte) error {
	path := filepath.Join(w.dir, name)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists; choose another name, or to renew a certificate move it and its key away", path)
	} else if err != nil {
		return err
	}
	w.written = append(w.written, path)
	return errors.Join(pem.Encode(f, &pem.Block{Type: kind, Bytes: der}), f.Sync(), f.Close())
}
