// Command vrf crashes ospfd in a VRF, with and without Pillion, inside the QEMU
// guest. It fails unless Pillion loses nothing and FRR alone does.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/integration/internal/guest"
	"github.com/pillion-net/pillion/integration/internal/lab"
	rl "github.com/pillion-net/pillion/integration/internal/restartlab"
)

func main() {
	run := boot
	if len(os.Args) > 1 && os.Args[1] == "inside" {
		run = crash
	}
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func boot(ctx context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	dir, err := lab.BinDir()
	if err != nil {
		return err
	}
	// Debian 12 has FRR 8.4. Later releases refuse opaque LSAs in a VRF.
	if err := os.Setenv("PILLION_GUEST_SUITE", "bookworm"); err != nil {
		return err
	}
	c := guest.Command{Program: self, Args: []string{"inside"}, Stdout: os.Stdout, Stderr: os.Stderr}
	for _, name := range []string{"pillion", "pillion-host", "pillion-ospfgr"} {
		c.Beside = append(c.Beside, filepath.Join(dir, name))
	}
	code, err := guest.Run(ctx, c)
	if err == nil && code != 0 {
		return fmt.Errorf("the guest's run ended with status %d", code)
	}
	return err
}

func crash(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 4*time.Minute)
	defer cancel()
	o := rl.Options{VRF: true}
	l, err := lab.Start(ctx, rl.Topology(o))
	if err != nil {
		return err
	}
	defer l.Close()
	n := rl.Attach(l, o)
	if err := n.Ready(ctx, true); err != nil {
		return fmt.Errorf("%w\n%s", err, l.Logs(20))
	}
	for _, pillion := range []bool{true, false} {
		if !pillion {
			if err := n.X.Stop(ctx, syscall.SIGTERM, "ospfgr", "host"); err != nil {
				return err
			}
		}
		r, err := n.Measure(ctx, nil, func() (rl.Verdict, error) { return n.Inflict(ctx, rl.KillOspfd, rl.Downtime, pillion) })
		fmt.Printf("with Pillion: %t; lost %d of %d\n", pillion, r.Lost(), r.Main.Sent+r.Others.Sent)
		if err != nil || (r.Lost() == 0) != pillion {
			return errors.Join(fmt.Errorf("%+v\n%s", r, l.Logs(20)), err)
		}
	}
	return nil
}
