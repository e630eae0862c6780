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
	"github.com/pillion-net/pillion/internal/lab/guest"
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
			code, err := rerunInGuest(command.Context(), args, command.OutOrStdout(), command.ErrOrStderr())
			if err == nil && code != 0 {
				return cli.Exit(code)
			}
			return err
		},
	}
}

type demo struct {
	*network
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
	design := design{red, []family{ipv4}}
	l, err := lab.Start(ctx, design.topology())
	if err != nil {
		return err
	}
	defer l.Close()
	d.progress.Event("starting pillion-host and pillion-cmcast on the CEs and PEs")
	if d.network, err = startNetwork(ctx, design, l); err == nil {
		defer d.close()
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
	if err := d.awaitUnicast(ctx); err != nil {
		return err
	}
	if err := d.without(ctx); err != nil {
		return err
	}
	if err := d.enable(ctx); err != nil {
		return err
	}
	d.progress.Event("cmcast is enabled, and its BGP sessions are up")

	ssm, err := d.carry(ctx, ipv4.source, ipv4.ssm, sourceTreeHops, nil)
	if err != nil {
		return err
	}
	asm, err := d.carry(ctx, netip.Addr{}, ipv4.viaCore, sharedTreeHops, switchHops)
	d.result.SSMReceived, d.result.ASMReceived = ssm.received, asm.received
	d.result.Duplicates, d.result.PIM = ssm.duplicates+asm.duplicates, d.pimOnWires()
	return err
}

// without is the control: a flow across the same routers before cmcast is enabled.
func (d *demo) without(ctx context.Context) error {
	group := ipv4.ssm.Next()
	r, err := join(d.Node("rcv"), "src", ipv4.source, group)
	if err != nil {
		return err
	}
	defer r.leave()
	s, err := startSender(d.Node("src"), group)
	if err != nil {
		return err
	}
	defer s.stop()
	if err := lab.Sleep(ctx, demoPackets*packetInterval); err != nil {
		return err
	}
	d.result.ReceivedWithout, d.result.PIMWithout = r.count().received, d.pimOnWires()
	d.progress.Event("without cmcast, rcv got %d of %d packets: the PEs speak no PIM", d.result.ReceivedWithout, s.sent.Load())
	return nil
}

// carry joins a group and shows the routes that follow, before and after the source starts.
func (d *demo) carry(ctx context.Context, source, group netip.Addr, joining, sending []hop) (tally, error) {
	r, err := join(d.Node("rcv"), "src", source, group)
	if err != nil {
		return tally{}, err
	}
	defer r.leave()
	if source.IsValid() {
		d.progress.Event("SSM: rcv joins (%s,%s) by IGMP; r2 joins ce2 by PIM", source, group)
	} else {
		d.progress.Event("ASM: rcv joins (*,%s) by IGMP; r2 joins ce2 by PIM", group)
	}
	if err := d.show(ctx, group, joining); err != nil {
		return tally{}, err
	}
	s, err := startSender(d.Node("src"), group)
	if err != nil {
		return tally{}, err
	}
	defer s.stop()
	d.progress.Event("src starts sending to %s", group)
	if err := errors.Join(d.show(ctx, group, sending), r.await(ctx, s, demoPackets)); err != nil {
		return tally{}, err
	}
	t := r.count()
	d.progress.Event("rcv got %d packets and %d duplicates; pe1 saw %d PIM Registers pass", t.received, t.duplicates, d.wires[red[0]].count().registers[group])
	explanation, err := d.Node("pe2").Pillion(ctx, "cmcast", "explain", ipv4.source.String(), group.String())
	d.progress.Event("pe2$ pillion cmcast explain %s %s", ipv4.source, group)
	for line := range strings.Lines(explanation) {
		if line = strings.TrimSpace(line); line != "" {
			d.progress.Event("    %s", line)
		}
	}
	return r.count(), err
}

func (d *demo) show(ctx context.Context, group netip.Addr, hops []hop) error {
	for _, h := range hops {
		route, err := d.awaitHop(ctx, h, group)
		if err != nil {
			return err
		}
		d.progress.Event("  %s <- %-13s %-9s  %s", h.node, route.GetPeer(), strings.ToUpper(h.family), route.GetText())
	}
	return nil
}
