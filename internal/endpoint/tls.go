package endpoint

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// ParseTLS parses the PEM files of a certificate, its key and the authorities, in that order. paths name them in errors.
func ParseTLS(paths [3]string, content [3][]byte) (tls.Certificate, *x509.CertPool, error) {
	pair, err := tls.X509KeyPair(content[0], content[1])
	if err != nil {
		return pair, nil, fmt.Errorf("%s and %s: %w", paths[0], paths[1], err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(content[2]) {
		return pair, nil, fmt.Errorf("%s holds no PEM certificate", paths[2])
	}
	return pair, authorities, nil
}
