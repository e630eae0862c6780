package daemon

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/wait"
)

const (
	certificateSubject = "certificates"
	// certificateCheck is how often the files are read when no client connects, to keep the health current.
	certificateCheck = 10 * time.Second
)

type tlsFiles struct{ certFile, keyFile, caFile string }

// certificates follows the TLS files. They are read again for every handshake
// and call, so a renewal needs neither a restart nor a signal. While the files
// are unusable, as in the middle of a renewal, the last good ones serve.
type certificates struct {
	files  tlsFiles
	health *Health

	mu          sync.Mutex
	content     [3][]byte // of the files from which pair and authorities came
	pair        tls.Certificate
	authorities *x509.CertPool
}

func (c *certificates) reload() (err error) {
	var content [3][]byte
	paths := [3]string{c.files.certFile, c.files.keyFile, c.files.caFile}
	for i, path := range paths {
		if content[i], err = os.ReadFile(path); err != nil {
			return err
		}
	}
	if c.authorities != nil && slices.EqualFunc(content[:], c.content[:], bytes.Equal) {
		return nil
	}
	pair, authorities, err := endpoint.ParseTLS(paths, content)
	if err != nil {
		return err
	}
	c.content, c.pair, c.authorities = content, pair, authorities
	c.health.log.Info("certificates loaded", "expires", pair.Leaf.NotAfter)
	return nil
}

func (c *certificates) current() (tls.Certificate, *x509.CertPool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch err := c.reload(); {
	case err != nil:
		c.health.Report(Problem{certificateSubject, "still using the last good ones: " + err.Error(), "mend the files; no restart is needed"})
	case time.Now().After(c.pair.Leaf.NotAfter):
		c.health.Report(Problem{certificateSubject, "the server's certificate has expired", "renew " + c.files.certFile + "; no restart is needed"})
	default:
		c.health.Clear(certificateSubject)
	}
	return c.pair, c.authorities
}

func (c *certificates) watch(ctx context.Context) error {
	for ctx.Err() == nil {
		c.current()
		_ = wait.Sleep(ctx, certificateCheck)
	}
	return nil
}

func (c *certificates) config(protocol string) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		pair, authorities := c.current()
		return &tls.Config{
			Certificates:           []tls.Certificate{pair},
			ClientCAs:              authorities,
			ClientAuth:             tls.RequireAndVerifyClientCert,
			MinVersion:             tls.VersionTLS12,
			NextProtos:             []string{protocol},
			SessionTicketsDisabled: true,
		}, nil
	}}
}

// verify checks a client's chain against the authorities and the time of now.
func (c *certificates) verify(chain []*x509.Certificate) error {
	_, authorities := c.current()
	intermediates := x509.NewCertPool()
	for _, cert := range chain[1:] {
		intermediates.AddCert(cert)
	}
	_, err := chain[0].Verify(x509.VerifyOptions{
		Roots: authorities, Intermediates: intermediates, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
	return err
}
