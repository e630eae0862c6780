package daemon

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/pillion-net/pillion/internal/endpoint"
)

type principalKind string

const (
	byUser        principalKind = "user"
	byGroup       principalKind = "group"
	byCertificate principalKind = "cert"
)

// Principal names callers: user:NAME or group:NAME for local ones, by name or
// number, and cert:NAME for a certificate's common name or alternative name.
type Principal struct {
	kind principalKind
	name string
}

// User returns the principal of a local user.
func User(name string) Principal { return Principal{byUser, name} }

func (p Principal) String() string { return string(p.kind) + ":" + p.name }

// Principals is a list of principals, and a flag that may be repeated.
type Principals []Principal

// Set adds the principals of a comma-separated list.
func (ps *Principals) Set(list string) error {
	for text := range strings.SplitSeq(list, ",") {
		kind, name, _ := strings.Cut(strings.TrimSpace(text), ":")
		p := Principal{principalKind(kind), name}
		if name == "" || !slices.Contains([]principalKind{byUser, byGroup, byCertificate}, p.kind) {
			return fmt.Errorf("%q is not user:NAME, group:NAME or cert:NAME", text)
		}
		*ps = append(*ps, p)
	}
	return nil
}

func (ps *Principals) String() string {
	texts := make([]string, len(*ps))
	for i, p := range *ps {
		texts[i] = p.String()
	}
	return strings.Join(texts, ",")
}

// Type names the flag's value in --help.
func (*Principals) Type() string { return "who" }

// Match reports whether any of the principals names the caller.
func (ps *Principals) Match(c Caller) bool {
	return slices.ContainsFunc(*ps, func(p Principal) bool { return slices.Contains(c.names(p.kind), p.name) })
}

func (ps *Principals) has(kinds ...principalKind) bool {
	return slices.ContainsFunc(*ps, func(p Principal) bool { return slices.Contains(kinds, p.kind) })
}

// Grant decides on a call that the daemon's own flags do not admit. It returns
// nil to admit it, or an error that says what would. The method has gRPC's
// form, "/package.Service/Method".
type Grant func(c Caller, method string) error

// Admit sets the grant, and lets every local user connect so as to be judged by it.
func (d *Daemon) Admit(grant Grant) { d.grant = grant }

// MayWrite reports whether the caller may make every call. It may be used at any time.
func (d *Daemon) MayWrite(c Caller) bool {
	if c.via != nil && (!c.via.write || !d.MayWrite(c.via.gateway)) {
		return false
	}
	if c.Process != nil && (c.Process.Uid == 0 || int(c.Process.Uid) == os.Geteuid()) {
		return true
	}
	return d.settings.writers.Match(c) || d.vouchedFor(c)
}

// mayRead reports whether the caller may make the calls that change nothing.
func (d *Daemon) mayRead(c Caller) bool {
	return d.MayWrite(Caller{Process: c.Process, Chain: c.Chain}) || d.settings.readers.Match(c) || d.vouchedFor(c)
}

// admit returns nil if the caller may make the call, and otherwise logs the refusal.
func (d *Daemon) admit(c Caller, method string) error {
	code, reason := codes.Unauthenticated, error(nil)
	if len(c.Chain) > 0 && c.via == nil {
		// A connection can outlive its certificate, or the trust in its authority.
		reason = d.certificates.verify(c.Chain)
	}
	if reason == nil {
		code, reason = codes.PermissionDenied, d.authorize(c, method)
	}
	if reason == nil {
		return nil
	}
	d.Log.Warn("call refused", "method", method, "by", c.String())
	return status.Errorf(code, "%s may not call %s: %v", c.Principal(), method, reason)
}

func (d *Daemon) authorize(c Caller, method string) error {
	// Only its plugin knows whether a forwarded call changes anything.
	if d.MayWrite(c) || (readOnly(method) || d.forwards(method)) && d.mayRead(c) {
		return nil
	}
	if d.grant != nil {
		return d.grant(c, method)
	}
	flag := "--allow-write"
	if readOnly(method) {
		flag = "--allow-read"
	}
	name := d.name
	if c.via != nil && !c.via.write && !readOnly(method) {
		name = endpoint.Gateway
	}
	return fmt.Errorf("to allow it, start pillion-%s with %s %s", name, flag, c.Principal())
}

// readOnly reports whether a method changes nothing. A method of Pillion's own
// says so with "option idempotency_level = NO_SIDE_EFFECTS".
func readOnly(method string) bool {
	service, name, _ := strings.Cut(strings.TrimPrefix(method, "/"), "/")
	switch service {
	case "gnmi.gNMI":
		return name == "Capabilities" || name == "Get" || name == "Subscribe"
	case "gnoi.healthz.Healthz":
		return name == "Get"
	case "grpc.health.v1.Health", "grpc.reflection.v1.ServerReflection", "grpc.reflection.v1alpha.ServerReflection":
		return true
	}
	if method == metricsPath {
		return true
	}
	desc, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(service + "." + name))
	if err != nil {
		return false
	}
	options, _ := desc.Options().(*descriptorpb.MethodOptions)
	return options.GetIdempotencyLevel() == descriptorpb.MethodOptions_NO_SIDE_EFFECTS
}
