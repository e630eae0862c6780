// Command run is a `go test -exec` for tests that use containerlab. It runs a
// test right here if this machine can, and otherwise in the QEMU guest.
package main

import (
	"context"
	_ "embed"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/pillion-net/pillion/integration/internal/guest"
	"github.com/pillion-net/pillion/integration/internal/lab"
)

//go:embed guest.sh
var guestScript []byte

func main() {
	image := flag.String("image", "", "the router image that the test needs")
	multicast := flag.Bool("multicast", false, "the test needs a kernel that routes multicast")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code, err := run(ctx, *image, *multicast, flag.Args())
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "pillion:", err)
		code = 1
	}
	os.Exit(code)
}

func run(ctx context.Context, image string, multicast bool, test []string) (int, error) {
	if image == "" || len(test) == 0 {
		return 0, fmt.Errorf("usage: %s -image IMAGE [-multicast] TEST [FLAG]", os.Args[0])
	}
	why := ""
	if _, err := os.Stat("/proc/modules"); err != nil {
		why = "containerlab does not deploy on a kernel without loadable modules"
	} else if multicast {
		why = guest.Needed(ctx)
	}
	if why == "" {
		if err := os.Setenv("PILLION_LAB", "containerlab"); err != nil {
			return 0, err
		}
		return 0, syscall.Exec(test[0], test, os.Environ())
	}
	fmt.Println("running inside QEMU, as", why)
	return runInGuest(ctx, image, test)
}

// runInGuest starts in the test's directory, integration/NAME.
func runInGuest(ctx context.Context, image string, test []string) (int, error) {
	containerlab, err := exec.LookPath("containerlab")
	if err != nil {
		return 0, err
	}
	here, err := os.Getwd()
	if err != nil {
		return 0, err
	}
	work, err := os.MkdirTemp("", "pillion-guest-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(work)
	script, images, labs := filepath.Join(work, "guest.sh"), filepath.Join(work, "images.tar"), filepath.Join(work, "labs.tar")
	if err := os.WriteFile(script, guestScript, 0o600); err != nil {
		return 0, err
	}
	if _, err := lab.Docker(ctx, "save", "--output", images, image); err != nil {
		return 0, err
	}
	pack := exec.CommandContext(ctx, "sh", "-c", `cd .. && tar -c -f "$0" */*.clab.yml */nodes`, labs)
	if out, err := pack.CombinedOutput(); err != nil {
		return 0, fmt.Errorf("pack the labs' files: %w: %s", err, out)
	}

	// The guest has none of this machine's files.
	flags := slices.DeleteFunc(test[1:], func(a string) bool { return strings.HasPrefix(a, "-test.testlogfile") })
	return guest.Run(ctx, guest.Command{
		Program:  script,
		Args:     append([]string{filepath.Base(here), filepath.Base(test[0])}, flags...),
		Beside:   []string{test[0], containerlab, images, labs},
		Packages: []string{"docker.io", "docker-cli", "tar"}, MemoryMiB: 4096,
		Stdout: os.Stdout, Stderr: os.Stderr,
	})
}
