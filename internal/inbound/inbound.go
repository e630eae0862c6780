// Package inbound turns the receiving side of a stream into a channel, for
// loops that wait on other things too, such as gRPC handlers. A goroutine of
// its own blocks in the stream, and then until the loop takes the message.
package inbound

import "context"

// A Result is a message, or the error that ended the stream.
type Result[M any] struct {
	Message M
	Err     error
}

// Receive calls recv until it fails or ctx ends. The channel is never closed.
func Receive[M any](ctx context.Context, recv func() (M, error)) <-chan Result[M] {
	results := make(chan Result[M])
	go func() {
		for {
			m, err := recv()
			select {
			case results <- Result[M]{m, err}:
			case <-ctx.Done():
				return
			}
			if err != nil {
				return
			}
		}
	}()
	return results
}
