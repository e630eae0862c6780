// Package schematest compiles the test plugin's model for the SDK's inner tests, on their own goroutine.
package schematest

import (
	"testing"

	"github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// Widget returns the model.
func Widget(t testing.TB) *schema.Model {
	t.Helper()
	generated, err := model.Schema()
	if err != nil {
		t.Fatal(err)
	}
	compiled, err := schema.Compile(generated)
	if err != nil {
		t.Fatal(err)
	}
	return compiled
}
