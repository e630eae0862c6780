package tree_test

import (
	"fmt"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/openconfig/ygot/ygot"

	"github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/internal/jsonyaml"
	widget "github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// BenchmarkValidate compares the SDK's and ygot's check of a decoded configuration of 10,000 entries.
// The first is BenchmarkSet's. In the second each key is a leafref, as in all the plugins' models.
func BenchmarkValidate(b *testing.B) {
	for _, c := range []struct {
		model
		whole, entry string
	}{
		{load(b, "internal/testplugin", widget.Schema), `{"widget":{"areas":{"area":[%s]}}}`, `{"id":%q,"cost":1}`},
		{load(b, "yang", fspc.Schema), `{"fspc":{"ted":{"static":{"nodes":{"node":[%s]}}}}}`, `{"id":%q,"config":{"id":%[1]q}}`},
	} {
		entries := make([]string, 10_000)
		for i := range entries {
			entries[i] = fmt.Sprintf(c.entry, fmt.Sprintf("10.0.%d.%d", i/256, i%256))
		}
		text := fmt.Appendf(nil, c.whole, strings.Join(entries, ","))
		doc, err := jsonyaml.ParseJSON(text)
		if err != nil {
			b.Fatal(err)
		}
		explicit, err := (&tree.Decoder{Model: c.Model}).JSON(nil, doc)
		if err != nil {
			b.Fatal(err)
		}
		root := reflect.New(reflect.TypeOf(c.generated.Root).Elem()).Interface().(ygot.GoStruct)
		if err := c.generated.Unmarshal(text, root); err != nil {
			b.Fatal(err)
		}
		benchmarkCPU(b, c.Top.Name+"/sdk", func() error {
			_, err := c.Complete(explicit)
			return err
		})
		benchmarkCPU(b, c.Top.Name+"/ygot", func() error { return ygot.ValidateGoStruct(root) })
	}
}

// benchmarkCPU reports the process's CPU time for an operation, which a busy machine disturbs little.
func benchmarkCPU(b *testing.B, name string, operation func() error) {
	b.Run(name, func(b *testing.B) {
		cpu := func() int64 {
			var usage syscall.Rusage
			if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
				b.Fatal(err)
			}
			return usage.Utime.Nano() + usage.Stime.Nano()
		}
		before := cpu()
		for b.Loop() {
			if err := operation(); err != nil {
				b.Fatal(err)
			}
		}
		b.ReportMetric(float64(cpu()-before)/float64(b.N)/1e6, "cpu-ms")
	})
}
