// Package te is the TeService. It reads OSPF's opaque LSAs and the IS-IS database from the text of
// FRR's show commands, since their JSON differs by release and leaves out areas, levels and links.
// Each call has its own gRPC goroutine, which blocks on the daemon's vty.
package te

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/internal/wait"
)

const (
	isisd frr.Name = "isisd"
	// isisPoll is the least pause between two looks at the list of LSPs. The pause is also at
	// least pollShare times what the last look took, so that a large database does not busy isisd.
	isisPoll  = 250 * time.Millisecond
	pollShare = 20
	// perMessage is how many LSAs or nodes one message has.
	perMessage = 100
)

// Service implements hostv1.TeServiceServer.
type Service struct {
	hostv1.UnimplementedTeServiceServer
	FRR *frr.FRR
}

// shower runs a show command in one daemon.
type shower func(command string) (string, error)

func (s Service) show(ctx context.Context, daemon frr.Name) shower {
	return func(command string) (string, error) {
		out, err := s.FRR.Show(ctx, daemon, command)
		return string(out), err
	}
}

// ListOpaqueLsas implements hostv1.TeServiceServer.
func (s Service) ListOpaqueLsas(_ *hostv1.ListOpaqueLsasRequest, stream grpc.ServerStreamingServer[hostv1.ListOpaqueLsasResponse]) error {
	lsas, err := readOpaque(s.show(stream.Context(), frr.Ospfd))
	if err != nil {
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	for part := range slices.Chunk(lsas, perMessage) {
		if err := stream.Send(&hostv1.ListOpaqueLsasResponse{Lsas: part}); err != nil {
			return err
		}
	}
	return nil
}

// WatchIsis implements hostv1.TeServiceServer.
func (s Service) WatchIsis(_ *hostv1.WatchIsisRequest, stream grpc.ServerStreamingServer[hostv1.WatchIsisResponse]) error {
	show := s.show(stream.Context(), isisd)
	// sent stands for what the reader has: the list of LSPs, or a problem.
	for sent := ""; ; {
		began := time.Now()
		list, err := show("show isis database")
		now := lspVersions(list)
		if err == nil && now == "" {
			err = errors.New("isisd has no LSPs")
		}
		var nodes []*hostv1.IsisNode
		if err == nil && now != sent {
			nodes, err = readIsis(show)
		}
		end := &hostv1.WatchIsisResponse{Synced: true}
		if err != nil {
			now, end.Problem = err.Error(), err.Error()
		}
		pause := max(isisPoll, pollShare*min(time.Since(began), time.Second/2))
		if now != sent && !errors.Is(err, errChanged) {
			for part := range slices.Chunk(nodes, perMessage) {
				if err := stream.Send(&hostv1.WatchIsisResponse{Nodes: part}); err != nil {
					return err
				}
			}
			if err := stream.Send(end); err != nil {
				return err
			}
			sent = now
		}
		if err := wait.Sleep(stream.Context(), pause); err != nil {
			return status.FromContextError(err).Err()
		}
	}
}

// lspVersions returns text that changes when any LSP comes, changes or expires.
func lspVersions(list string) string {
	var b strings.Builder
	for line := range strings.Lines(list) {
		if h, ok := parseLSPHeader(line); ok && !h.expired {
			b.WriteString(h.version)
		}
	}
	return b.String()
}
