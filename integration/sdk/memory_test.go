//go:build integration

package sdk_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/pillion-net/pillion/internal/endpoint"
)

// memoryCap is an RLIMIT_DATA, past which a Go program dies.
const memoryCap = 768 << 20

// encoded gives a message its content in wire form, so that the test need not hold it decoded.
func encoded[M proto.Message](m M, wire []byte) M {
	m.ProtoReflect().SetUnknown(wire)
	return m
}

func field(number protowire.Number, content []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), content)
}

// Each request is as dear as 16 MiB can make it. The plugin refuses it and goes on.
func TestRequestsAreRefusedUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	type request func(context.Context, gnmi.GNMIClient) error
	get := func(wire []byte) request {
		return func(ctx context.Context, client gnmi.GNMIClient) error {
			_, err := client.Get(ctx, encoded(&gnmi.GetRequest{}, wire))
			return err
		}
	}
	set := func(json string) request {
		return func(ctx context.Context, client gnmi.GNMIClient) error {
			value := &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: []byte(json)}}
			_, err := client.Set(ctx, &gnmi.SetRequest{Update: []*gnmi.Update{{Path: &gnmi.Path{}, Val: value}}})
			return err
		}
	}
	const many, path, elem = 8_000_000, 2, 3
	for name, c := range map[string]struct {
		send request
		want string
	}{
		"bytes":      {set(strings.Repeat(" ", 17<<20)), "larger than max"},
		"paths":      {get(bytes.Repeat(field(path, nil), many)), "than the limit of 2000000"},
		"elements":   {get(field(path, bytes.Repeat(field(elem, nil), many))), "than the limit of 2000000"},
		"most paths": {get(bytes.Repeat(field(path, nil), 2_000_000)), "1024"},
		"values":     {set("[" + strings.Repeat("0,", many) + "0]"), "more values than the limit"},
		"depth":      {set(strings.Repeat("[", 2*many)), "nested deeper"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRouter(t)
			plugin := r.start("ospfgr")
			if err := unix.Prlimit(plugin.cmd.Process.Pid, unix.RLIMIT_DATA, &unix.Rlimit{Cur: memoryCap, Max: memoryCap}, nil); err != nil {
				t.Fatal(err)
			}
			conn, err := endpoint.Dial(r.dir, "ospfgr")
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			if err := c.send(t.Context(), gnmi.NewGNMIClient(conn)); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %s", err, c.want)
			}
			r.run(0, r.pillion("set", "/ospfgr/config/restart-interval", "60"))
		})
	}
}

func TestFilesAreRefusedUnderAMemoryCap(t *testing.T) {
	r := newRouter(t)
	r.start("ospfgr")
	apply := func(limit, code int, name, content, want string) {
		t.Helper()
		if err := os.WriteFile(filepath.Join(r.dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		r.run(code, r.command("prlimit", fmt.Sprint("--data=", limit), filepath.Join(bin, "pillion"), "config", "apply", name), want)
	}
	const many = 15_000_000
	list := "[" + strings.Repeat("0,", 2*many) + "0]"
	apply(memoryCap, 1, "list.json", list, "more values than the limit")
	apply(memoryCap, 1, "flow.yaml", "a: "+list, "more values than the limit")
	apply(memoryCap, 1, "block.yaml", strings.Repeat("- 0\n", many), "more values than the limit")
	apply(memoryCap, 1, "deep.yaml", strings.Repeat("- ", 1_000_000), "nested deeper")
	apply(memoryCap, 1, "large.yaml", strings.Repeat(" ", 65<<20), "limit of 64 MiB")
	// The control: a cap does bite.
	apply(memoryCap/6, 2, "list.json", list, "out of memory")
}
