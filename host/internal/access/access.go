// Package access decides which local user may call which service of the host
// API. Root and the agent's own user may call them all. Each plugin's user may
// call those that its plugin needs, so that a fault in the parser of one
// protocol gives no access to the rest of the router.
//
// It runs on each call's gRPC goroutine. It looks up users and groups, and a
// [RestartLease] writes a file when its owner changes.
package access

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/pillion-net/pillion/internal/daemon"
)

const apiPackage = "pillion.host.v1."

// needs holds the services that each plugin uses, beside those in open. Its
// user is pillion-NAME, or whoever --allow names.
var needs = map[string][]string{
	"ospfgr": {"OspfService", "OspfRestartService", "FibService", "BfdService", "CoverageService", "RibService"},
	"cmcast": {"LinkService", "RibService", "MulticastService"},
	"fspc":   {"OspfService", "TeService"},
}

// open holds the services for everyone who is admitted to any.
var open = []string{apiPackage + "HostService", "grpc.health.v1.Health"}

// Policy is who may call what. Its zero value admits the plugins' own users.
type Policy struct {
	allowed []rule
}

type rule struct {
	who      daemon.Principals
	services []string
}

// AddFlags defines --allow.
func (p *Policy) AddFlags(flags *pflag.FlagSet) {
	flags.Func("allow", "admit a local user to a plugin's services, or to one service: `WHAT=WHO`, as in fspc=user:pce or RibService=group:ops", p.allow)
}

func (p *Policy) allow(text string) error {
	what, who, _ := strings.Cut(text, "=")
	r := rule{services: needs[what]}
	if services := allServices(); slices.Contains(services, what) {
		r.services = []string{what}
	} else if r.services == nil {
		return fmt.Errorf("%q is none of %s", what, strings.Join(append(slices.Sorted(maps.Keys(needs)), services...), ", "))
	}
	if err := r.who.Set(who); err != nil {
		return err
	}
	p.allowed = append(p.allowed, r)
	return nil
}

func allServices() []string {
	services := slices.Concat(slices.Collect(maps.Values(needs))...)
	return slices.Compact(slices.Sorted(slices.Values(append(services, "HostService"))))
}

// Grant is a [daemon.Grant].
func (p *Policy) Grant(c daemon.Caller, method string) error {
	rules := slices.Clone(p.allowed)
	for plugin, services := range needs {
		rules = append(rules, rule{daemon.Principals{daemon.User("pillion-" + plugin)}, services})
	}
	service, _, _ := strings.Cut(strings.TrimPrefix(method, "/"), "/")
	name, inAPI := strings.CutPrefix(service, apiPackage)
	for _, r := range rules {
		if (slices.Contains(open, service) || inAPI && slices.Contains(r.services, name)) && r.who.Match(c) {
			return nil
		}
	}
	if !inAPI || name == "HostService" {
		return fmt.Errorf("to allow it, start pillion-host with --allow-read %s", c.Principal())
	}
	return fmt.Errorf("to allow it, start pillion-host with --allow %s=%s", name, c.Principal())
}
