//go:build integration

package cmcast

import (
	"context"
	"fmt"
	"os"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/guest"
)

// TestMain moves the whole run into one guest if this machine cannot route multicast.
func TestMain(m *testing.M) {
	ctx := context.Background()
	why := guest.Needed(ctx)
	if why == "" {
		os.Exit(m.Run())
	}
	fmt.Println("running inside QEMU, as", why)
	code, err := lab.RerunInGuest(ctx, "cmcast", guest.Command{Args: os.Args[1:], Beside: []string{page}, Stdout: os.Stdout, Stderr: os.Stderr})
	if err != nil {
		fmt.Println(err)
		code = 1
	}
	os.Exit(code)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
