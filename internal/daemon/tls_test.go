package daemon_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

func startRemote(t *testing.T, router daemontest.Identity, setup func(*daemon.Daemon)) *daemontest.Daemon {
	return start(t, setup, router.Flags("--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0",
		"--allow-write", "cert:admin,cert:ops.example.net", "--allow-read", "cert:monitor")...)
}

// connect connects over TCP; with no TLS if config is nil.
func connect(t *testing.T, d *daemontest.Daemon, config *tls.Config) gnmi.GNMIClient {
	creds := insecure.NewCredentials()
	if config != nil {
		creds = credentials.NewTLS(config)
	}
	conn, err := grpc.NewClient(d.Logs.Address(t, "--listen"), grpc.WithTransportCredentials(creds))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return gnmi.NewGNMIClient(conn)
}

func scrape(t *testing.T, d *daemontest.Daemon, config *tls.Config) string {
	client, scheme := http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}, "https://"
	if config == nil {
		scheme = "http://"
	}
	resp, err := client.Get(scheme + d.Logs.Address(t, "--metrics-listen") + "/metrics")
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return string(body)
}

func TestEachIdentityGetsItsRole(t *testing.T) {
	ca := daemontest.NewAuthority(t)
	d := startRemote(t, ca.Issue(t, "router"), nil)
	as := func(name string, changes ...func(*x509.Certificate)) *tls.Config {
		return ca.Issue(t, name, changes...).ClientConfig(ca)
	}
	for name, tc := range map[string]struct {
		config   *tls.Config
		get, set codes.Code
	}{
		"read-write":       {as("admin"), codes.OK, codes.OK},
		"alternative name": {as("", func(c *x509.Certificate) { c.DNSNames = []string{"ops.example.net"} }), codes.OK, codes.OK},
		"read-only":        {as("monitor"), codes.OK, codes.PermissionDenied},
		"not named":        {as("root"), codes.PermissionDenied, codes.PermissionDenied},
		"expired":          {as("admin", func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Hour) }), codes.Unavailable, codes.Unavailable},
		"other authority":  {daemontest.NewAuthority(t).Issue(t, "admin").ClientConfig(ca), codes.Unavailable, codes.Unavailable},
		"no certificate":   {daemontest.Identity{}.ClientConfig(ca), codes.Unavailable, codes.Unavailable},
		"no TLS":           {nil, codes.Unavailable, codes.Unavailable},
	} {
		client := connect(t, d, tc.config)
		_, getErr := client.Get(t.Context(), nil)
		_, setErr := client.Set(t.Context(), nil)
		if status.Code(getErr) != tc.get || status.Code(setErr) != tc.set {
			t.Errorf("%s: Get gave %v and Set %v; want %v and %v", name, getErr, setErr, tc.get, tc.set)
		}
		if metrics := scrape(t, d, tc.config); strings.Contains(metrics, "pillion_build_info") != (tc.get == codes.OK) {
			t.Errorf("%s: the metrics gave %.200s", name, metrics)
		}
	}
	d.Logs.Wait(t, `msg=call method=/gnmi.gNMI/Set by="cert:admin (from 127.0.0.1:`)
	d.Logs.Wait(t, `msg="call refused" method=/gnmi.gNMI/Set by="cert:monitor (from 127.0.0.1:`)
	metrics := scrape(t, d, as("monitor"))
	for _, want := range []string{
		`pillion_grpc_calls_total{code="PermissionDenied",daemon="test",method="/gnmi.gNMI/Set"} 2`,
		`pillion_problems{daemon="test"} 0`, "pillion_certificate_expiry_timestamp_seconds", "process_start_time_seconds",
	} {
		if !strings.Contains(metrics, want) {
			t.Errorf("the metrics lack %s", want)
		}
	}
}

// Had the request been read, its size would be the fault.
func TestARefusedCallersRequestIsNotRead(t *testing.T) {
	ca := daemontest.NewAuthority(t)
	d := startRemote(t, ca.Issue(t, "router"), nil)
	huge := &gnmi.SetRequest{Prefix: &gnmi.Path{Target: strings.Repeat("x", daemon.MaxRequest)}}
	for name, want := range map[string]codes.Code{"admin": codes.ResourceExhausted, "monitor": codes.PermissionDenied} {
		if _, err := connect(t, d, ca.Issue(t, name).ClientConfig(ca)).Set(t.Context(), huge); status.Code(err) != want {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
	}
}

func TestCertificatesAreReloaded(t *testing.T) {
	oldCA, newCA := daemontest.NewAuthority(t), daemontest.NewAuthority(t)
	served, renewed := oldCA.Issue(t, "router"), newCA.Issue(t, "router")
	var health *daemon.Health
	d := startRemote(t, served, func(d *daemon.Daemon) { health = d.Health })
	oldAdmin, newAdmin := oldCA.Issue(t, "admin").ClientConfig(oldCA), newCA.Issue(t, "admin").ClientConfig(newCA)
	expect := func(when string, client gnmi.GNMIClient, want codes.Code, problems int) {
		t.Helper()
		if _, err := client.Get(t.Context(), nil); status.Code(err) != want || len(health.Problems()) != problems {
			t.Errorf("%s: got %v and the problems %v; want %v and %d", when, err, health.Problems(), want, problems)
		}
	}
	lasting := connect(t, d, oldAdmin)
	expect("before", lasting, codes.OK, 0)
	expect("too soon", connect(t, d, newAdmin), codes.Unavailable, 0)

	if err := os.Rename(renewed.CertFile, served.CertFile); err != nil {
		t.Fatal(err)
	}
	expect("half way", connect(t, d, oldAdmin), codes.OK, 1)

	if err := errors.Join(os.Rename(renewed.KeyFile, served.KeyFile), os.Rename(renewed.CAFile, served.CAFile)); err != nil {
		t.Fatal(err)
	}
	expect("after", connect(t, d, newAdmin), codes.OK, 0)
	expect("on the old connection", lasting, codes.Unauthenticated, 0)
}
