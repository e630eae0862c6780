// Package yang_test checks what yanglint does not ask of the models.
package yang_test

import (
	"path/filepath"
	"regexp"
	"testing"

	"github.com/openconfig/goyang/pkg/yang"
)

var soundsSecret = regexp.MustCompile(`(^|-)(password|passphrase|secret|psk|token|(md5|auth|authentication|private|shared)-key)$`)

func TestEveryNodeIsDescribedAndEverySecretMarked(t *testing.T) {
	own, _ := filepath.Glob("*.yang")
	examples, _ := filepath.Glob("../examples/*/*.yang")
	modules := yang.NewModules()
	for _, file := range append(own, examples...) {
		if err := modules.Read(file); err != nil {
			t.Fatal(err)
		}
	}
	if errs := modules.Process(); errs != nil {
		t.Fatal(errs)
	}
	leaves := 0
	var check func(*yang.Entry)
	check = func(e *yang.Entry) {
		if e.Description == "" && !e.IsCase() {
			t.Errorf("%s has no description", e.Path())
		}
		if e.Type != nil {
			leaves++
			if soundsSecret.MatchString(e.Name) && e.Type.Name != "secret" {
				t.Errorf("%s would be shown to clients; give it the type pt:secret", e.Path())
			}
		}
		for _, child := range e.Dir {
			check(child)
		}
	}
	for _, module := range modules.Modules {
		check(yang.ToEntry(module))
	}
	if leaves == 0 {
		t.Fatal("found no leaf")
	}
}
