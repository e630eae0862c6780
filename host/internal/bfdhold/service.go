package bfdhold

import (
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

func (h *Holder) publish(held uint32, failures uint64, lastFailure string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	last := h.status
	if held == last.GetHeld() && failures == last.GetFailures() {
		return
	}
	switch {
	case failures != last.GetFailures():
		h.log.Warn(lastFailure)
	case last.GetHeld() == 0:
		h.log.Info("holding BFD sessions")
	case held == 0:
		h.log.Info("holding no more BFD sessions")
	}
	h.status = &hostv1.BfdWatchResponse{Held: held, Failures: failures, LastFailure: lastFailure}
	close(h.changed)
	h.changed = make(chan struct{})
}

// Watch implements hostv1.BfdServiceServer.
func (h *Holder) Watch(_ *hostv1.BfdWatchRequest, stream grpc.ServerStreamingServer[hostv1.BfdWatchResponse]) error {
	for {
		h.mu.Lock()
		current, changed := h.status, h.changed
		h.mu.Unlock()
		if err := stream.Send(current); err != nil {
			return err
		}
		select {
		case <-stream.Context().Done():
			return status.FromContextError(stream.Context().Err()).Err()
		case <-changed:
		}
	}
}
