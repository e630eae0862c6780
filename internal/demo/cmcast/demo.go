// Package cmcast is `pillion demo cmcast`. cmd/pillion calls it. The command
// blocks until its lab has ended, which takes minutes in a QEMU guest.
package cmcast

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/guest"
	"github.com/pillion-net/pillion/internal/wait"
)

const (
	demoLimit   = 10 * time.Minute
	demoPackets = 100
	demoPicture = `
  src - r1 - ce1 - pe1 - p - pe2 - ce2 - r2 - rcv
                         |          |
                        pe3 --------+
                         |
                        ce3 (RP)

  PIM runs in the sites, C-MCAST between CE and PE, and MCAST-VPN over VXLAN between PEs.

`
)

// demoResult is the demo's last line under --json.
type demoResult struct {
	SSMReceived int `json:"ssm_received"`
	ASMReceived int `json:"asm_received"`
	Duplicates  int `json:"duplicates"`
	PIM         int `json:"pim_on_pe_ce_links"`
	// These two are from before cmcast was enabled.
	ReceivedWithout int `json:"received_without"`
	PIMWithout      int `json:"pim_on_pe_ce_links_without"`
}

// Demo returns "pillion demo cmcast".
func Demo(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:   "cmcast",
		Short: "Carry multicast across a provider, and show the joins hop by hop",
		Long: "Builds nine routers and two hosts, and carries SSM and ASM across them with BGP between CE and PE.\n" +
			"If this machine cannot route multicast, the lab starts itself inside QEMU.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := cmp.Or(lab.NeedBinary("pillion-host"), lab.NeedBinary("pillion-cmcast")); err != nil {
				return err
			}
			why := guest.Needed(command.Context())
			if why == "" {
				return runDemo(command, env.JSON)
			}
			fmt.Fprintf(command.ErrOrStderr(), "pillion: %s, so the lab runs inside QEMU; it takes about two minutes\n", why)
			args := []string{"demo", "cmcast", fmt.Sprintf("--json=%t", env.JSON)}
			code, err := lab.RerunInGuest(command.Context(), "cmcast",
				guest.Command{Args: args, Stdout: command.OutOrStdout(), Stderr: command.ErrOrStderr()})
			if err == nil && code != 0 {
				return cli.Exit(code)
			}
			return err
		},
	}
}

type demo struct {
	*cmcastlab.Network
	progress *cli.Progress
	result   demoResult
}

func runDemo(command *cobra.Command, asJSON bool) error {
	ctx, cancel := context.WithTimeout(command.Context(), demoLimit)
	defer cancel()
	out := command.OutOrStdout()
	fmt.Fprint(out, demoPicture)
	d := &demo{progress: cli.NewProgress(out)}
	d.progress.Event("starting the routers, with unmodified FRR")
	design := cmcastlab.Design{Attachments: cmcastlab.Red, Families: []cmcastlab.Family{cmcastlab.IPv4}}
	l, err := lab.Start(ctx, design.Topology())
	if err != nil {
		return err
	}
	defer l.Close()
	d.progress.Event("starting pillion-host and pillion-cmcast on the CEs and PEs")
	d.Network, err = cmcastlab.StartNetwork(ctx, design, l)
	if err == nil {
		err = d.run(ctx)
	}
	if err != nil {
		return fmt.Errorf("%w\n%s", err, l.Logs(5))
	}

	r := d.result
	fmt.Fprintf(out, "\nWithout cmcast: %d packets received, %d PIM messages on the PE-CE links.\n", r.ReceivedWithout, r.PIMWithout)
	fmt.Fprintf(out, "With cmcast:    %d SSM and %d ASM packets received, %d duplicates, %d PIM messages on the PE-CE links.\n",
		r.SSMReceived, r.ASMReceived, r.Duplicates, r.PIM)
	if asJSON {
		err = cli.PrintJSON(out, r)
	}
	if r.Duplicates > 0 || r.PIM > 0 {
		return errors.Join(err, errors.New("there should have been no duplicates, and no PIM between CE and PE"))
	}
	return err
}

func (d *demo) run(ctx context.Context) error {
	if err := d.AwaitUnicast(ctx); err != nil {
		return err
	}
	if err := d.without(ctx); err != nil {
		return err
	}
	if err := d.Enable(ctx); err != nil {
		return err
	}
	d.progress.Event("cmcast is enabled, and its BGP sessions are up")

	ssm, err := d.carry(ctx, cmcastlab.IPv4.Source, cmcastlab.IPv4.SSM, cmcastlab.SourceTreeHops, nil)
	if err != nil {
		return err
	}
	asm, err := d.carry(ctx, netip.Addr{}, cmcastlab.IPv4.ViaCore, cmcastlab.SharedTreeHops, cmcastlab.SwitchHops)
	d.result.SSMReceived, d.result.ASMReceived = ssm.Received, asm.Received
	d.result.Duplicates, d.result.PIM = ssm.Duplicates+asm.Duplicates, d.PIMOnWires()
	return err
}

// without is the control: a flow across the same routers before cmcast is enabled.
func (d *demo) without(ctx context.Context) error {
	group := cmcastlab.IPv4.SSM.Next()
	r, err := cmcastlab.Join(d.Node("rcv"), "src", cmcastlab.IPv4.Source, group)
	if err != nil {
		return err
	}
	defer r.Leave()
	s, err := cmcastlab.StartSender(cmcastlab.PacketInterval, d.Node("src"), group)
	if err != nil {
		return err
	}
	defer s.Stop()
	if err := wait.Sleep(ctx, demoPackets*cmcastlab.PacketInterval); err != nil {
		return err
	}
	d.result.ReceivedWithout, d.result.PIMWithout = r.Count().Received, d.PIMOnWires()
	d.progress.Event("without cmcast, rcv got %d of %d packets: the PEs speak no PIM", d.result.ReceivedWithout, s.Sent.Load())
	return nil
}

// carry joins a group and shows the routes that follow, before and after the source starts.
func (d *demo) carry(ctx context.Context, source, group netip.Addr, joining, sending []cmcastlab.Hop) (cmcastlab.Reception, error) {
	r, err := cmcastlab.Join(d.Node("rcv"), "src", source, group)
	if err != nil {
		return cmcastlab.Reception{}, err
	}
	defer r.Leave()
	if source.IsValid() {
		d.progress.Event("SSM: rcv joins (%s,%s) by IGMP; r2 joins ce2 by PIM", source, group)
	} else {
		d.progress.Event("ASM: rcv joins (*,%s) by IGMP; r2 joins ce2 by PIM", group)
	}
	if err := d.show(ctx, group, joining); err != nil {
		return cmcastlab.Reception{}, err
	}
	s, err := cmcastlab.StartSender(cmcastlab.PacketInterval, d.Node("src"), group)
	if err != nil {
		return cmcastlab.Reception{}, err
	}
	defer s.Stop()
	d.progress.Event("src starts sending to %s", group)
	if err := errors.Join(d.show(ctx, group, sending), r.Await(ctx, s, demoPackets)); err != nil {
		return cmcastlab.Reception{}, err
	}
	t := r.Count()
	d.progress.Event("rcv got %d packets and %d duplicates; pe1 saw %d PIM Registers pass", t.Received, t.Duplicates, d.Wires[cmcastlab.Red[0]].Count().Registers[group])
	explanation, err := d.Node("pe2").Pillion(ctx, "cmcast", "explain", cmcastlab.IPv4.Source.String(), group.String())
	d.progress.Event("pe2$ pillion cmcast explain %s %s", cmcastlab.IPv4.Source, group)
	for line := range strings.Lines(explanation) {
		if line = strings.TrimSpace(line); line != "" {
			d.progress.Event("    %s", line)
		}
	}
	return r.Count(), err
}

func (d *demo) show(ctx context.Context, group netip.Addr, hops []cmcastlab.Hop) error {
	for _, h := range hops {
		route, err := d.AwaitHop(ctx, h, group)
		if err != nil {
			return err
		}
		d.progress.Event("  %s <- %-13s %-9s  %s", h.Node, route.GetPeer(), strings.ToUpper(h.Family), route.GetText())
	}
	return nil
}
