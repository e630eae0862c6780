package gnmiserver

import (
	"encoding/base64"
	"strconv"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/goyang/pkg/yang"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/jsonyaml"
	"github.com/pillion-net/pillion/sdk/internal/schema"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// update encodes the node at path (§2.3). In PROTO, it must be a leaf or leaf-list.
func (s *Server) update(path tree.Path, n *tree.Node, encoding gnmi.Encoding) *gnmi.Update {
	node, v := s.Model.At(path), new(gnmi.TypedValue)
	switch {
	case encoding == gnmi.Encoding_JSON:
		v.Value = &gnmi.TypedValue_JsonVal{JsonVal: s.Model.JSON(node, n, tree.Plain)}
	case encoding == gnmi.Encoding_JSON_IETF:
		v.Value = &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: s.Model.JSON(node, n, tree.IETF)}
	case node.Kind == schema.Leaf:
		v = typed(n.Value()[0])
	default:
		list := new(gnmi.ScalarArray)
		for _, scalar := range n.Value() {
			list.Element = append(list.Element, typed(scalar))
		}
		v.Value = &gnmi.TypedValue_LeaflistVal{LeaflistVal: list}
	}
	return &gnmi.Update{Path: path.Proto(), Val: v}
}

// typed converts a scalar. Its text is canonical, so it parses.
func typed(s schema.Scalar) *gnmi.TypedValue {
	v := new(gnmi.TypedValue)
	switch s.Kind {
	case schema.Int, schema.Int64:
		n, _ := strconv.ParseInt(s.Text, 10, 64)
		v.Value = &gnmi.TypedValue_IntVal{IntVal: n}
	case schema.Uint, schema.Uint64:
		n, _ := strconv.ParseUint(s.Text, 10, 64)
		v.Value = &gnmi.TypedValue_UintVal{UintVal: n}
	case schema.Decimal:
		f, _ := strconv.ParseFloat(s.Text, 64)
		v.Value = &gnmi.TypedValue_DoubleVal{DoubleVal: f}
	case schema.Bool, schema.Empty:
		v.Value = &gnmi.TypedValue_BoolVal{BoolVal: s.Text != "false"}
	case schema.Binary:
		data, _ := base64.StdEncoding.DecodeString(s.Text)
		v.Value = &gnmi.TypedValue_BytesVal{BytesVal: data}
	case schema.String, schema.Identity:
		v.Value = &gnmi.TypedValue_StringVal{StringVal: s.Text}
	}
	return v
}

// decode reads the value that a client gave for the node at path.
func decode(d *tree.Decoder, path tree.Path, v *gnmi.TypedValue) (*tree.Node, error) {
	elements := []*gnmi.TypedValue{v}
	switch v := v.GetValue().(type) {
	case *gnmi.TypedValue_JsonVal:
		return DecodeJSON(d, path, v.JsonVal)
	case *gnmi.TypedValue_JsonIetfVal:
		return DecodeJSON(d, path, v.JsonIetfVal)
	case *gnmi.TypedValue_AsciiVal:
		// As typed on a command line: a leaf's value is bare, and the rest is JSON.
		if s := d.At(path); !s.IsLeaf() && strings.HasPrefix(strings.TrimSpace(v.AsciiVal), "{") ||
			s.Kind != schema.Leaf && strings.HasPrefix(strings.TrimSpace(v.AsciiVal), "[") {
			return DecodeJSON(d, path, []byte(v.AsciiVal))
		}
	case *gnmi.TypedValue_LeaflistVal:
		elements = v.LeaflistVal.GetElement()
	}
	literals := make([]schema.Literal, len(elements))
	for i, element := range elements {
		var err error
		if literals[i], err = literal(path, element); err != nil {
			return nil, err
		}
	}
	return d.Literals(path, literals...)
}

// DecodeJSON reads the JSON that a client gave for the node at path.
func DecodeJSON(d *tree.Decoder, path tree.Path, text []byte) (*tree.Node, error) {
	doc, err := jsonyaml.ParseJSON(text)
	if err != nil {
		return nil, path.Errorf("in the value: %v", err)
	}
	return d.JSON(path, doc)
}

//nolint:staticcheck // float_val and decimal_val are deprecated, but clients still send them
func literal(path tree.Path, v *gnmi.TypedValue) (schema.Literal, error) {
	number := func(text string) (schema.Literal, error) {
		return schema.Literal{Form: schema.AsNumber, Text: text}, nil
	}
	switch v := v.GetValue().(type) {
	case nil:
		return schema.Literal{}, path.Errorf("the update has no value")
	case *gnmi.TypedValue_StringVal:
		return schema.Literal{Text: v.StringVal}, nil
	case *gnmi.TypedValue_AsciiVal:
		return schema.Literal{Text: v.AsciiVal}, nil
	case *gnmi.TypedValue_BoolVal:
		return schema.Literal{Form: schema.AsBool, Text: strconv.FormatBool(v.BoolVal)}, nil
	case *gnmi.TypedValue_BytesVal:
		return schema.Literal{Form: schema.AsBytes, Text: base64.StdEncoding.EncodeToString(v.BytesVal)}, nil
	case *gnmi.TypedValue_IntVal:
		return number(strconv.FormatInt(v.IntVal, 10))
	case *gnmi.TypedValue_UintVal:
		return number(strconv.FormatUint(v.UintVal, 10))
	case *gnmi.TypedValue_DoubleVal:
		return number(strconv.FormatFloat(v.DoubleVal, 'f', -1, 64))
	case *gnmi.TypedValue_FloatVal:
		return number(strconv.FormatFloat(float64(v.FloatVal), 'f', -1, 32))
	case *gnmi.TypedValue_DecimalVal:
		if v.DecimalVal.GetPrecision() > uint32(yang.MaxFractionDigits) {
			return schema.Literal{}, path.Errorf("a decimal has at most %d decimals", yang.MaxFractionDigits)
		}
		n := yang.FromInt(v.DecimalVal.GetDigits())
		n.FractionDigits = uint8(v.DecimalVal.GetPrecision())
		return number(n.String())
	}
	return schema.Literal{}, status.Errorf(codes.Unimplemented, "%s: this kind of value is unsupported; use JSON or a scalar", path)
}
