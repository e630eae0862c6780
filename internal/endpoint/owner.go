package endpoint

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// ownerKey is binary, as a path need not be ASCII.
const ownerKey = "pillion-owner-bin"

// An Owner names a client of the host agent, the same before and after its
// restart, in words for an operator. It is "" for a client that gives no name.
// It guards against mistakes; who may call at all is decided by the user.
type Owner string

// OwnerOf returns the name that came with the gRPC call that ctx belongs to.
func OwnerOf(ctx context.Context) Owner {
	if names := metadata.ValueFromIncomingContext(ctx, ownerKey); len(names) > 0 {
		return Owner(names[0])
	}
	return ""
}

// Admit returns nil if the caller may take over a lease of o's on something, or
// else the refusal. Anyone may take over from a client with no name, which may
// be the caller's earlier release.
func (o Owner) Admit(caller Owner, something string) error {
	if o == "" || o == caller {
		return nil
	}
	return status.Errorf(codes.FailedPrecondition, "%s is leased to %q; stop one of the two plugins", something, string(o))
}

// DialOption sends the name with every call.
func (o Owner) DialOption() grpc.DialOption { return grpc.WithPerRPCCredentials(ownerCredentials(o)) }

type ownerCredentials Owner

func (c ownerCredentials) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{ownerKey: string(c)}, nil
}

func (ownerCredentials) RequireTransportSecurity() bool { return false }
