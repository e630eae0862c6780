package daemon

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
)

// Problem is something wrong that an operator should fix.
type Problem struct {
	Subject, Detail, Remedy string
}

// Health is a daemon's current problems. In gRPC's health service, the empty
// name is SERVING while the daemon runs, and the daemon's own name while it
// also has no problem. Its methods may be used at any time.
type Health struct {
	name   string
	log    *slog.Logger
	server *health.Server

	mu       sync.Mutex
	problems map[string]Problem
}

func newHealth(name string, log *slog.Logger) *Health {
	h := &Health{name: name, log: log, server: health.NewServer(), problems: map[string]Problem{}}
	h.server.SetServingStatus(name, healthpb.HealthCheckResponse_SERVING)
	return h
}

// Report records a problem, in place of any other with its subject. It is logged if it has changed.
func (h *Health) Report(p Problem) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if old, known := h.problems[p.Subject]; known && old == p {
		return
	}
	h.problems[p.Subject] = p
	h.log.Warn("problem", "subject", p.Subject, "detail", p.Detail, "remedy", p.Remedy)
	h.server.SetServingStatus(h.name, healthpb.HealthCheckResponse_NOT_SERVING)
}

// Clear forgets the problem with that subject, if there is one.
func (h *Health) Clear(subject string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if _, known := h.problems[subject]; !known {
		return
	}
	delete(h.problems, subject)
	h.log.Info("problem cleared", "subject", subject)
	if len(h.problems) == 0 {
		h.server.SetServingStatus(h.name, healthpb.HealthCheckResponse_SERVING)
	}
}

// Problems returns the current problems, by subject.
func (h *Health) Problems() []Problem {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.SortedFunc(maps.Values(h.problems), func(a, b Problem) int { return cmp.Compare(a.Subject, b.Subject) })
}
