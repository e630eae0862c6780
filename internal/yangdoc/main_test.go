package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const model = `module m {
  yang-version 1.1; namespace "urn:m"; prefix m;
  description "A model."; revision 2026-01-02;
  typedef port { type uint16 { range "1..9|20"; } description "A port."; }
  typedef mode { type enumeration { enum fast { description "Quick."; } } }
  grouping settings {
    leaf name { type string { length "1..8"; } mandatory true; description "Its
      name."; }
    leaf hold { type uint8 { range "3..60"; } units "seconds"; default 30; must ". > 4"; description "The hold."; }
    leaf-list modes { type mode; max-elements 2; description "The modes."; }
  }
  container top {
    list peer {
      key name; description "A peer.";
      leaf name { type leafref { path "../config/name"; } }
      container config { description "Settings."; uses settings; }
      container state { config false; description "State."; uses settings; leaf port { type port; description "In use."; } }
    }
  }
}`

func TestReferenceHasEachFactOnce(t *testing.T) {
	file := filepath.Join(t.TempDir(), "m.yang")
	if err := os.WriteFile(file, []byte(model), 0o600); err != nil {
		t.Fatal(err)
	}
	var page strings.Builder
	if err := write(&page, []string{file}); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"## m\n\nA model. Revision 2026-01-02.",
		"| `port` | uint16 1..9\\|20 | A port. |",
		"### `/top/peer[name]/config`",
		"| `name` |",
		"| string of length 1..8 | required | Its name. |",
		"| `hold` | uint8 3..60, seconds | `30` | The hold. Must hold: `. > 4`. |",
		"| `modes` | list of enumeration |  | The modes. At most 2. <br>`fast`: Quick. |",
		"| `port` | `port` |  | In use. |",
	} {
		if n := strings.Count(page.String(), want); n != 1 {
			t.Errorf("%q is there %d times:\n%s", want, n, &page)
		}
	}
}
