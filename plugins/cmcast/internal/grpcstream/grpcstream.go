// Package grpcstream reads a server's stream as one message. The commands and the
// engine's gRPC handlers call it, and it blocks until the stream ends.
package grpcstream

import (
	"errors"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
)

// ReadAll takes the results of a streaming call, and merges its messages.
func ReadAll[M any, P interface {
	*M
	proto.Message
}](stream grpc.ServerStreamingClient[M], err error) (P, error) {
	all := P(new(M))
	for err == nil {
		var part P
		part, err = stream.Recv()
		proto.Merge(all, part)
	}
	if errors.Is(err, io.EOF) {
		return all, nil
	}
	return nil, err
}
