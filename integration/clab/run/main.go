// Command run is a `go test -exec` for tests that use Docker or containerlab. It runs a
// test right here if this machine can, and otherwise in the QEMU guest.
package main

import (
	"context"
	_ "embed"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/guest"
)

//go:embed guest.sh
var guestScript []byte

// needs is what a test needs.
type needs struct {
	image, containerlab, files string
	multicast                  bool
}

func main() {
	var n needs
	flag.StringVar(&n.image, "image", "", "the Docker image that the test needs")
	flag.StringVar(&n.containerlab, "containerlab", "", "the path of containerlab, if it is to make the labs")
	flag.StringVar(&n.files, "files", "integration/*/*.clab.yml integration/*/nodes docs/cmcast.md", "patterns of the checkout's files that the test reads")
	flag.BoolVar(&n.multicast, "multicast", false, "the test needs a kernel that routes multicast")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code, err := n.run(ctx, flag.Args())
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "pillion:", err)
		code = 1
	}
	os.Exit(code)
}

func (n needs) run(ctx context.Context, test []string) (int, error) {
	if n.image == "" || len(test) == 0 {
		return 0, fmt.Errorf("usage: %s -image IMAGE [FLAG]... TEST [FLAG]", os.Args[0])
	}
	why := ""
	if _, err := os.Stat("/proc/modules"); err != nil && n.containerlab != "" {
		why = "containerlab does not deploy on a kernel without loadable modules"
	} else if n.multicast {
		why = guest.Needed(ctx)
	}
	if why != "" {
		fmt.Println("running inside QEMU, as", why)
		return n.runInGuest(ctx, test)
	}
	if n.containerlab != "" {
		path := filepath.Dir(n.containerlab) + ":" + os.Getenv("PATH")
		if err := errors.Join(os.Setenv("PILLION_LAB", "containerlab"), os.Setenv("PATH", path)); err != nil {
			return 0, err
		}
	}
	return 0, syscall.Exec(test[0], test, os.Environ())
}

// programs returns what the labs are made with: containerlab, or else Pillion's own for namespace nodes.
func (n needs) programs() ([]string, error) {
	if n.containerlab != "" {
		return []string{n.containerlab}, nil
	}
	dir, err := lab.BinDir()
	if err != nil {
		return nil, err
	}
	return filepath.Glob(filepath.Join(dir, "pillion*"))
}

// runInGuest starts in the test's directory, integration/NAME.
func (n needs) runInGuest(ctx context.Context, test []string) (int, error) {
	programs, err := n.programs()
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
	script, images, files := filepath.Join(work, "guest.sh"), filepath.Join(work, "images.tar"), filepath.Join(work, "files.tar")
	if err := os.WriteFile(script, guestScript, 0o600); err != nil {
		return 0, err
	}
	if _, err := lab.Docker(ctx, "save", "--output", images, n.image); err != nil {
		return 0, err
	}
	pack := exec.CommandContext(ctx, "sh", "-c", `cd ../.. && tar -c -f "$0" $1`, files, n.files)
	if out, err := pack.CombinedOutput(); err != nil {
		return 0, fmt.Errorf("pack the test's files: %w: %s", err, out)
	}

	return guest.Run(ctx, guest.Command{
		Program:  script,
		Args:     append([]string{filepath.Base(here), filepath.Base(test[0])}, test[1:]...),
		Beside:   append(programs, test[0], images, files),
		Packages: []string{"docker.io", "docker-cli", "tar", "iputils-ping"}, MemoryMiB: 4096,
		Stdout: os.Stdout, Stderr: os.Stderr,
	})
}
