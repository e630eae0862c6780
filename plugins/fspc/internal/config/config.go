// Package config turns the ygot structs of /fspc into validated types, and reads the
// files that they name. The SDK calls Parse for each Set, and Parse does not block.
// The engine and the TLS handshakes call the functions that read files, which block on the disk.
package config

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"os"
	"time"

	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/plugins/fspc/internal/bgpls"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/plugins/fspc/internal/trees"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Config is /fspc, checked.
type Config struct {
	Enabled bool
	Startup Startup
	Policy  pce.Policy
	// PeerKeys holds each peer's address as the configuration spells it.
	PeerKeys   map[netip.Addr]string
	TED        TED
	Trees      map[string]trees.Spec
	Reoptimise time.Duration
}

// Startup is the part of Config that restarts the sessions when it changes.
type Startup struct {
	Domain     pcep.Domain
	Listen     netip.AddrPort
	ID         netip.Addr
	NoParallel bool
	Stateful   pce.Stateful
	Timers     session.Timers
	TLS        TLSFiles
}

// Source is where a TED comes from.
type Source uint8

// The sources.
const (
	// FromStatic has nothing but TED.Static.
	FromStatic Source = iota + 1
	FromOSPF
	FromISIS
	FromBGPLS
	FromFile
)

// TED is /fspc/ted. File and BGP are set only for their own source.
type TED struct {
	Source Source
	File   string
	BGP    bgpls.Config
	Static ted.Database
	// Tracked has the links of Static that exist only while their subnet is advertised.
	Tracked map[ted.LinkKey]bool
	// SIDs and SRLGs are by the address of an interface.
	SIDs  map[netip.Addr]uint32
	SRLGs map[netip.Addr][]uint32
}

// CheckFiles reads the files that c uses and old did not.
func (c Config) CheckFiles(old *Config) error {
	if !c.Enabled {
		return nil
	}
	if c.Startup.TLS.complete() && (!old.Enabled || old.Startup.TLS != c.Startup.TLS) {
		if _, err := c.Startup.TLS.Load(); err != nil {
			return sdk.Invalid("/fspc/tls/config", "%v", err)
		}
	}
	if c.TED.File != "" && (!old.Enabled || old.TED.File != c.TED.File || old.Startup.Domain != c.Startup.Domain) {
		if _, _, err := LoadDomain(c.TED.File, c.Startup.Domain); err != nil {
			return sdk.Invalid("/fspc/ted/config/file", "%v", err)
		}
	}
	return nil
}

// TLSFiles is /fspc/tls/config.
type TLSFiles struct{ certificate, key, authorities string }

func (f TLSFiles) complete() bool { return f.certificate != "" && f.key != "" && f.authorities != "" }

// Load reads the files.
func (f TLSFiles) Load() (*tls.Config, error) {
	const maxSize = 4 << 20
	var content [3][]byte
	paths := [3]string{f.certificate, f.key, f.authorities}
	for i, path := range paths {
		info, err := statRegular(path)
		if err == nil && info.Size() > maxSize {
			err = fmt.Errorf("%s is over %d MiB", path, maxSize>>20)
		}
		if err == nil {
			content[i], err = os.ReadFile(path)
		}
		if err != nil {
			return nil, err
		}
	}
	certificate, authorities, err := endpoint.ParseTLS(paths, content)
	if err != nil {
		return nil, err
	}
	return &tls.Config{Certificates: []tls.Certificate{certificate}, RootCAs: authorities}, nil
}

// LoadDomain returns one domain's part of a network file.
func LoadDomain(path string, domain pcep.Domain) (_ ted.Database, warnings []string, _ error) {
	if _, err := statRegular(path); err != nil {
		return ted.Database{}, nil, err
	}
	n, err := network.Load(path)
	if err != nil {
		return ted.Database{}, nil, err
	}
	db, ok := n.Split()[domain]
	if !ok {
		return ted.Database{}, nil, fmt.Errorf("%s has no domain %v; its first is %v", path, domain, n.Domains[0])
	}
	return *db, n.Warnings, nil
}

// statRegular refuses a pipe or a device, the reading of which may never end.
func statRegular(path string) (os.FileInfo, error) {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	return info, err
}
