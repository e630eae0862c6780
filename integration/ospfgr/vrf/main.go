// Command vrf crashes ospfd in a VRF, with and without Pillion, inside the QEMU
// guest. It fails unless Pillion loses nothing and FRR alone does.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/integration/internal/longrun"
	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

var nonStop = flag.Bool("non-stop", false, "restart non-stop, on FRR 10")

func main() {
	flag.Parse()
	if *nonStop {
		longrun.Main(longrun.InGuest(crash, "ospfgr", "nftables"))
	} else {
		longrun.Main(longrun.InRestartGuest(crash))
	}
}

func crash(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 4*time.Minute)
	defer cancel()
	n, err := rl.StartNet(ctx, rl.Options{VRF: true, NonStop: *nonStop, Edit: addMgmtd})
	if err != nil {
		return err
	}
	defer n.Close()
	if err := n.Ready(ctx, true); err != nil {
		return fmt.Errorf("%w\n%s", err, n.Logs(20))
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
			return errors.Join(fmt.Errorf("%+v\n%s", r, n.Logs(20)), err)
		}
	}
	return nil
}

// addMgmtd is for the guest that has FRR 10.
func addMgmtd(t *lab.Topology) {
	for at, node := range t.Nodes {
		if *nonStop && node.FRR != "" {
			t.Nodes[at].Daemons = slices.Insert(node.Daemons, 0, lab.Mgmtd)
		}
	}
}
