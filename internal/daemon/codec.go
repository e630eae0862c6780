package daemon

import (
	"fmt"

	"google.golang.org/grpc/encoding"
	grpcproto "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// maxParts bounds the messages, and the items of lists, within a request. An empty message
// is two bytes on the wire, and about a hundred decoded.
const maxParts = 2_000_000

var errTooManyParts = fmt.Errorf("it holds more messages and list items than the limit of %d; send it in parts", maxParts)

// countingCodec is gRPC's own, but counts the parts of a request before it decodes any.
type countingCodec struct{ encoding.CodecV2 }

func newCodec() countingCodec { return countingCodec{encoding.GetCodecV2(grpcproto.Name)} }

func (c countingCodec) Unmarshal(data mem.BufferSlice, v any) error {
	if m, ok := v.(proto.Message); ok && data.Len() > 2*maxParts {
		if countParts(data.Materialize(), m.ProtoReflect().Descriptor(), protowire.DefaultRecursionLimit) > maxParts {
			return errTooManyParts
		}
	}
	return c.CodecV2.Unmarshal(data, v)
}

// countParts stops at what is malformed or too deep, as the decoder will.
func countParts(b []byte, of protoreflect.MessageDescriptor, depth int) (parts int) {
	for len(b) > 0 && depth > 0 {
		number, kind, size := protowire.ConsumeField(b)
		if size < 0 {
			break
		}
		if field := of.Fields().ByNumber(number); field != nil && kind == protowire.BytesType {
			if field.IsList() || field.Message() != nil {
				parts++
			}
			if field.Message() != nil {
				_, _, tagSize := protowire.ConsumeTag(b)
				content, _ := protowire.ConsumeBytes(b[tagSize:])
				parts += countParts(content, field.Message(), depth-1)
			}
		}
		b = b[size:]
	}
	return parts
}
