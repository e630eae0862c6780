package tree

import (
	"bytes"
	"testing"

	"github.com/pillion-net/pillion/internal/jsonyaml"
	"github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk/internal/schema/schematest"
)

// Whatever is accepted must reach the plugin's structs, and read back the same from the stored form.
func FuzzConfiguration(f *testing.F) {
	m := Model{schematest.Widget(f)}
	accept := func(text []byte) (Config, error) {
		doc, err := jsonyaml.ParseJSON(text)
		if err != nil {
			return Config{}, err
		}
		n, err := (&Decoder{Model: m}).JSON(nil, doc)
		if err != nil {
			return Config{}, err
		}
		return m.Complete(n)
	}
	f.Add([]byte(`{"widget":{"config":{"big":"1","blob":"AQ==","flag":[null],"limit":3,"ratio":0.5,"offset":-1,"note":"é\n","tags":["a"],"transport":"tcp"}}}`))
	f.Add([]byte(`{"widget":{"peers":{"peer":[{"address":"1.1.1.1","config":{"as":1,"area":1,"key":"k"}}]},"areas":{"area":[{"id":1}]},"config":null}}`))
	f.Add([]byte(`{"widget":{"rules":{"rule":[{"name":"z9"},{"name":"z09"},{"name":""}]},"backup":{"targets":["x"]}}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		config, err := accept(text)
		if err != nil {
			return
		}
		effective := m.JSON(m.Root, config.Effective, IETF)
		if err := model.Unmarshal(effective, new(model.Root)); err != nil {
			t.Fatalf("%s: %v", effective, err)
		}
		again, err := accept(m.JSON(m.Root, config.Explicit, IETF))
		if err != nil || !bytes.Equal(m.JSON(m.Root, again.Effective, IETF), effective) {
			t.Fatalf("%s does not read back: %v", effective, err)
		}
	})
}
