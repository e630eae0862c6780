package fspc_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// Go compares and subtracts times by the monotonic clock, unless one was made from, or turned
// into, a date. The PCE does that only to show a time, so a step of the wall clock changes nothing else.
func TestOnlyTimestampsReadTheWallClock(t *testing.T) {
	wall := regexp.MustCompile(`^(Unix(Milli|Micro|Nano)?|UTC|Local|In|Round|Truncate|AddDate|Date|Clock|Format|ParseInLocation|ModTime|AsTime)$`)
	top, _ := filepath.Glob("*.go")
	inner, _ := filepath.Glob("internal/*/*.go")
	var found []string
	for _, name := range append(top, inner...) {
		if strings.HasSuffix(name, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, 0)
		if err != nil {
			t.Fatal(err)
		}
		ast.Inspect(file, func(n ast.Node) bool {
			if call, ok := n.(*ast.CallExpr); ok {
				if s, ok := call.Fun.(*ast.SelectorExpr); ok && wall.MatchString(s.Sel.Name) {
					found = append(found, filepath.Base(name)+" "+s.Sel.Name)
				}
			}
			return true
		})
	}
	// A file's two times are compared only for being the same.
	if want := []string{"publish.go Format", "publish.go UTC", "topology.go ModTime", "topology.go ModTime"}; !slices.Equal(found, want) {
		t.Errorf("got %q, want %q", found, want)
	}
}
