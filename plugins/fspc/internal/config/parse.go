package config

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	model "github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/plugins/fspc/internal/lsps"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/pcep"
)

// parser keeps the first error, so that the code reads as a list of rules.
type parser struct{ err error }

func (p *parser) fail(path, format string, args ...any) {
	if p.err == nil {
		p.err = sdk.Invalid(path, format, args...)
	}
}

// addr returns the zero Addr for a leaf that is not set.
func (p *parser) addr(path, s string) netip.Addr {
	a, err := query.ParseAddr(s)
	if err != nil && s != "" {
		p.fail(path, "%v", err)
	}
	return a
}

func (p *parser) domain(path, s string) pcep.Domain {
	d, err := pcep.ParseDomain(s)
	if err != nil && s != "" {
		p.fail(path, "%v", err)
	}
	return d
}

// unique refuses a second entry that is the first in another spelling.
func unique[K comparable](p *parser, seen map[K]string, key K, path, spelling string) {
	if first, twice := seen[key]; twice {
		p.fail(path, "the same as %s", first)
	}
	seen[key] = spelling
}

func seconds[T uint16 | uint32](n T) time.Duration { return time.Duration(n) * time.Second }

// Parse checks /fspc. It reads no file.
func Parse(root *model.Root) (Config, error) {
	f, p := root.GetFspc(), &parser{}
	top := f.GetConfig()
	c := Config{Enabled: top.GetEnabled(), Reoptimise: seconds(top.GetReoptimiseInterval())}
	c.Policy = pce.Policy{
		Mode: modes[top.GetSearchMode()], Hide: top.GetHideHops(), AllowP2MP: top.GetAllowP2Mp(),
		MaxLeaves: int(top.GetMaxLeaves()), MaxSearches: int(top.GetMaxSearches()), Timeout: seconds(top.GetSearchTimeout()),
	}
	listen, files := p.addr("/fspc/config/listen-address", top.GetListenAddress()), f.GetTls().GetConfig()
	c.Startup = Startup{
		Domain: p.domain("/fspc/config/domain", top.GetDomain()), Listen: netip.AddrPortFrom(listen, top.GetPort()),
		ID: cmp.Or(p.addr("/fspc/config/pce-id", top.GetPceId()), listen), NoParallel: c.Policy.Mode == search.Sequential,
		Stateful: statefulModes[top.GetStateful()],
		Timers:   p.timers(f.GetTimers().GetConfig()),
		TLS:      TLSFiles{files.GetCertificateFile(), files.GetKeyFile(), files.GetCaFile()},
	}
	if c.Enabled && c.Startup.Domain == (pcep.Domain{}) {
		p.fail("/fspc/config/enabled", "set /fspc/config/domain first, for example to as65001")
	}
	if c.Policy.Hide && c.Startup.ID.IsUnspecified() {
		p.fail("/fspc/config/hide-hops", "a path key holds this PCE's address; set /fspc/config/pce-id or listen-address first")
	}
	p.peers(&c, f.GetPeers())
	p.clients(&c, f.GetClients())
	if _, err := session.Keys(c.Policy.Peers, c.Policy.Clients); err != nil {
		p.fail("/fspc/clients", "%v", err)
	}
	c.TED, c.Trees = p.ted(f.GetTed(), c.Startup.Domain), p.trees(f.GetTrees())
	c.Policy.LSPs = lsps.Policy{HoldDown: seconds(top.GetUpdateHoldDown()), Interval: c.Reoptimise, Initiated: p.initiated(f.GetInitiatedLsps())}
	return c, p.err
}

var modes = map[model.E_PillionFspc_Fspc_Config_SearchMode]search.Mode{
	model.PillionFspc_Fspc_Config_SearchMode_auto:       search.Auto,
	model.PillionFspc_Fspc_Config_SearchMode_sequential: search.Sequential,
	model.PillionFspc_Fspc_Config_SearchMode_parallel:   search.Parallel,
}

var statefulModes = map[model.E_PillionFspc_Fspc_Config_Stateful]pce.Stateful{
	model.PillionFspc_Fspc_Config_Stateful_active:   pce.Active,
	model.PillionFspc_Fspc_Config_Stateful_passive:  pce.Passive,
	model.PillionFspc_Fspc_Config_Stateful_disabled: pce.Stateless,
}

func (p *parser) timers(c *model.PillionFspc_Fspc_Timers_Config) session.Timers {
	const path = "/fspc/timers/config/"
	t := session.DefaultTimers()
	t.Keepalive, t.DeadTimer = c.GetKeepaliveTimer(), c.GetDeadTimer()
	t.MinKeepalive, t.MaxKeepalive = c.GetMinKeepaliveTimer(), c.GetMaxKeepaliveTimer()
	t.OpenWait, t.Request = seconds(c.GetOpenWaitTimer()), seconds(c.GetRequestTimer())
	t.MinBackOff, t.MaxBackOff = seconds(c.GetInitBackOffTimer()), seconds(c.GetMaxBackOffTimer())
	switch {
	case t.Keepalive == 0: // RFC 5440 §7.3
		t.DeadTimer = 0
	case t.DeadTimer != 0 && t.DeadTimer <= t.Keepalive:
		p.fail(path+"dead-timer", "must be 0, or more than keepalive-timer (%d); four times is usual", t.Keepalive)
	}
	if t.MinKeepalive > t.MaxKeepalive {
		p.fail(path+"min-keepalive-timer", "must be at most max-keepalive-timer (%d)", t.MaxKeepalive)
	}
	if t.MinBackOff > t.MaxBackOff {
		p.fail(path+"init-back-off-timer", "must be at most max-back-off-timer (%d)", c.GetMaxBackOffTimer())
	}
	return t
}

// secured is the leaves that peers and clients share.
type secured interface {
	GetMd5Key() string
	GetTls() bool
	GetTlsName() string
}

func (p *parser) security(path string, c secured, files TLSFiles) session.Security {
	s := session.Security{MD5Key: c.GetMd5Key(), TLS: c.GetTls(), TLSName: c.GetTlsName()}
	switch {
	case len(s.MD5Key) > session.MaxMD5Key:
		p.fail(path+"md5-key", "must be at most %d bytes", session.MaxMD5Key)
	case s.TLS && !files.complete():
		p.fail(path+"tls", "set certificate-file, key-file and ca-file under /fspc/tls/config first")
	case !s.TLS && s.TLSName != "":
		p.fail(path+"tls-name", "has no effect unless tls is true")
	}
	return s
}

var connects = map[model.E_PillionFspc_Fspc_Peers_Peer_Config_Connect]session.Connect{
	model.PillionFspc_Fspc_Peers_Peer_Config_Connect_always:    session.Always,
	model.PillionFspc_Fspc_Peers_Peer_Config_Connect_on_demand: session.OnDemand,
	model.PillionFspc_Fspc_Peers_Peer_Config_Connect_passive:   session.Passive,
}

func (p *parser) peers(c *Config, list *model.PillionFspc_Fspc_Peers) {
	c.PeerKeys = map[netip.Addr]string{}
	domains := []pcep.Domain{c.Startup.Domain}
	for _, key := range slices.Sorted(maps.Keys(list.Peer)) {
		path, pc := "/fspc/peers/peer[address="+key+"]/config/", list.Peer[key].GetConfig()
		addr := p.addr(path+"address", key)
		peer := session.Peer{
			Addr: netip.AddrPortFrom(addr, pc.GetPort()), Local: p.addr(path+"local-address", pc.GetLocalAddress()),
			Domain: p.domain(path+"domain", pc.GetDomain()), Connect: connects[pc.GetConnect()],
			Security: p.security(path, pc, c.Startup.TLS),
		}
		unique(p, c.PeerKeys, addr, path+"address", key)
		if addr.IsUnspecified() || addr.IsMulticast() {
			p.fail(path+"address", "must be the address of one machine")
		}
		if peer.Local.IsValid() && peer.Local.Is4() != addr.Is4() {
			p.fail(path+"local-address", "must be of the peer's address family")
		}
		for _, d := range domains {
			if d == peer.Domain || d == pcep.AS(peer.Domain.AS()) && d.AS() != 0 || peer.Domain == pcep.AS(d.AS()) {
				p.fail(path+"domain", "overlaps %v, which this PCE or another peer has; each domain has one PCE", d)
			}
		}
		domains, c.Policy.Peers = append(domains, peer.Domain), append(c.Policy.Peers, peer)
	}
}

func (p *parser) clients(c *Config, list *model.PillionFspc_Fspc_Clients) {
	for _, key := range slices.Sorted(maps.Keys(list.Client)) {
		path := "/fspc/clients/client[prefix=" + key + "]/config/"
		prefix, err := netip.ParsePrefix(key)
		if err != nil || prefix.Addr().Is4In6() {
			p.fail(path+"prefix", "must be a prefix such as 192.0.2.0/24")
		} else if prefix != prefix.Masked() {
			p.fail(path+"prefix", "has host bits set; write %v or %v/%d", prefix.Masked(), prefix.Addr(), prefix.Addr().BitLen())
		}
		security := p.security(path, list.Client[key].GetConfig(), c.Startup.TLS)
		c.Policy.Clients = append(c.Policy.Clients, session.Clients{Prefix: prefix, Security: security})
	}
}
