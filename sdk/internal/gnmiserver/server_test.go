package gnmiserver

import (
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk/internal/schema/schematest"
	"github.com/pillion-net/pillion/sdk/internal/store"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// Any path and value is either refused as the client's fault, or makes a configuration that the plugin can be given.
func FuzzUpdate(f *testing.F) {
	m := tree.Model{Model: schematest.Widget(f)}
	const config, peer = `elem {name: "widget"} elem {name: "config"}`, `elem {name: "widget"} elem {name: "peers"} elem {name: "peer" key {key: "address" value: "10.0.0.1"}}`
	for _, text := range []string{
		`path {` + config + ` elem {name: "ratio"}} val {decimal_val {digits: 25 precision: 1}}`,
		`path {` + config + ` elem {name: "ports"}} val {leaflist_val {element {uint_val: 2} element {string_val: "1"}}}`,
		`path {` + peer + `} val {json_val: '{"config":{"as":1}}'}`,
		`path {origin: "pillion" element: "widget" element: "areas" element: "area[id=1]"} val {ascii_val: "{}"}`,
		`path {elem {name: "..."} elem {name: "*"} elem {name: "test-widget:address"}} val {bool_val: true}`,
	} {
		var u gnmi.Update
		if err := prototext.Unmarshal([]byte(text), &u); err != nil {
			f.Fatal(err)
		}
		b, _ := proto.Marshal(&u)
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var u gnmi.Update
		if proto.Unmarshal(b, &u) != nil {
			return
		}
		s := &Server{Model: m, Data: store.NewData(m)}
		refused := func(err error) bool {
			if code := status.Code(Status(err)); code == codes.Internal || code == codes.Unknown {
				t.Fatalf("%v: %v", &u, err)
			}
			return err != nil
		}
		written, err := s.write(nil, &tree.Decoder{Model: m}, nil, &u, gnmi.UpdateResult_UPDATE)
		if !refused(err) {
			if c, err := m.Complete(written); !refused(err) {
				if err := model.Unmarshal(m.JSON(m.Root, c.Effective, tree.IETF), new(model.Root)); err != nil {
					t.Fatalf("%v: %v", &u, err)
				}
				s.Data.Publish(nil, c.Effective)
			}
		}
		_, err = s.Get(t.Context(), &gnmi.GetRequest{Path: []*gnmi.Path{u.GetPath()}, Encoding: gnmi.Encoding_PROTO})
		refused(err)
		_, err = s.delete(written, nil, u.GetPath())
		refused(err)
	})
}
