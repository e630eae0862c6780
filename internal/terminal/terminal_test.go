package terminal_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/pillion-net/pillion/internal/terminal"
)

func TestError(t *testing.T) {
	bad := errors.New("a\n\x1b\u009b\u202e\xffé")
	const escaped = `a\n\x1b\u009b\u202e\xffé`
	for want, err := range map[string]error{
		escaped:                          bad,
		`x\n: ` + escaped + ` y\n`:       fmt.Errorf("%s: %w %s", "x\n", bad, "y\n"),
		escaped + "\n" + escaped:         errors.Join(bad, bad),
		escaped + "\nlog\n" + `\x1b[2J.`: fmt.Errorf("%w\n%s", bad, "log\n\x1b[2J."),
	} {
		if got := terminal.Error(err); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
