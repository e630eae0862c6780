package config

import (
	"cmp"
	"maps"
	"slices"

	model "github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/plugins/fspc/internal/lsps"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/plugins/fspc/internal/trees"
)

// constrained is the leaves that trees and initiated LSPs share.
type constrained interface {
	GetLeaves() []string
	GetBandwidth() uint64
	GetSetupPriority() uint8
	GetExcludeAny() uint32
	GetIncludeAny() uint32
	GetIncludeAll() uint32
	GetMaxHops() uint8
	GetExcludeNodes() []string
	GetExcludeLinks() []string
	GetExcludeDomains() []string
	GetExcludeSrlgs() []uint32
}

// metrics is by name, since ygot gives each use of the enumeration a type of its own.
var metrics = map[string]ted.Metric{"te": ted.TE, "igp": ted.IGP, "hops": ted.Hops}

// request returns nil if it fails.
func (p *parser) request(path, source string, metric ted.Metric, maxCost *uint64, c constrained) *query.Request {
	r, err := query.Text{
		Source: source, Leaves: c.GetLeaves(), MaxCost: maxCost, MaxHops: c.GetMaxHops(),
		ExcludeNodes: c.GetExcludeNodes(), ExcludeLinks: c.GetExcludeLinks(), ExcludeDomains: c.GetExcludeDomains(), ExcludeSRLGs: c.GetExcludeSrlgs(),
		Constraints: ted.Constraints{
			Metric: metric, Bandwidth: c.GetBandwidth(), Priority: c.GetSetupPriority(),
			ExcludeAny: c.GetExcludeAny(), IncludeAny: c.GetIncludeAny(), IncludeAll: c.GetIncludeAll(),
		},
	}.Request()
	if err != nil {
		p.fail(path, "%v", err)
	}
	return r
}

func (p *parser) trees(list *model.PillionFspc_Fspc_Trees) map[string]trees.Spec {
	specs := map[string]trees.Spec{}
	for _, name := range slices.Sorted(maps.Keys(list.Tree)) {
		c := list.Tree[name].GetConfig()
		r := p.request("/fspc/trees/tree[name="+name+"]/config", c.GetSource(), metrics[c.GetMetric().String()], c.MaxCost, c)
		specs[name] = trees.Spec{Request: r, Signalled: c.GetSignalled()}
	}
	return specs
}

func (p *parser) initiated(list *model.PillionFspc_Fspc_InitiatedLsps) map[string]lsps.Spec {
	specs := map[string]lsps.Spec{}
	for _, name := range slices.Sorted(maps.Keys(list.Lsp)) {
		path, c := "/fspc/initiated-lsps/lsp[name="+name+"]/config", list.Lsp[name].GetConfig()
		r := p.request(path, cmp.Or(c.GetSource(), c.GetClient()), metrics[c.GetMetric().String()], c.MaxCost, c)
		if r == nil {
			continue
		}
		r.SR, r.P2MP = c.GetSetupType() == model.PillionFspc_SetupType_sr, len(r.Leaves) > 1
		switch {
		case r.SR && r.P2MP:
			p.fail(path+"/leaves", "an SR path has one leaf; for a tree, set setup-type to rsvp-te")
		case !r.SR && c.Color != nil:
			p.fail(path+"/color", "only an SR policy has a colour")
		}
		specs[name] = lsps.Spec{Client: p.addr(path+"/client", c.GetClient()), Request: r, Color: c.GetColor()}
	}
	return specs
}
