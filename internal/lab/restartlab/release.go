package restartlab

import (
	"context"
	"fmt"
	"io"

	"github.com/pillion-net/pillion/internal/lab/guest"
)

// A Release is one of FRR, as Debian packages it.
type Release string

// The releases.
const (
	// FRR8 is Debian 12's, which this machine is expected to have.
	FRR8 Release = "8.4"
	// FRR10 is Debian 13's.
	FRR10 Release = "10.3"
	// Newest is that of Debian's testing suite.
	Newest Release = "newest"
)

// Releases lists them all, from the oldest.
var Releases = []Release{FRR8, FRR10, Newest}

var suites = map[Release]string{FRR10: "trixie", Newest: "forky"}

// Root returns the value of Options.Root for the release. The first call fetches its packages.
func (r Release) Root(ctx context.Context, progress io.Writer) (string, error) {
	if r == FRR8 || r == "" {
		return "", nil
	}
	if suites[r] == "" {
		return "", fmt.Errorf("the lab has no FRR %q; its releases are %v", r, Releases)
	}
	return guest.Tree(ctx, suites[r], progress)
}

// Supports reports whether the release can form the adjacencies of a variant.
// FRR 8.4 has no key chains in OSPF. The newest refuses a repeated cryptographic
// sequence number, which BIRD sends and RFC 2328 §D.4.3 allows.
func (r Release) Supports(o Options) bool {
	return (r != FRR8 || o.Auth != KeyChain) && (r != Newest || !o.BIRD || o.Auth != MD5 && o.Auth != KeyChain)
}
