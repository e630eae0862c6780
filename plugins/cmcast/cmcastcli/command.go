// Package cmcastcli is the "pillion cmcast" commands. cmd/pillion calls it.
// Each command blocks on one gRPC call to the plugin.
package cmcastcli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	cmcastv1 "github.com/pillion-net/pillion/gen/proto/cmcast/v1"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/grpcstream"
)

type call = cli.Call[cmcastv1.CmcastServiceClient]

// Command returns "pillion cmcast".
func Command(env *cli.Env) *cobra.Command {
	root := &cobra.Command{Use: "cmcast", Short: "Multicast VPN with BGP between CE and PE"}
	root.PersistentFlags().String("vrf", "", "only this `VRF`")
	_ = root.RegisterFlagCompletionFunc("vrf", env.CompleteValues("/cmcast/vrfs/vrf/name"))
	add := func(use, short string, args cobra.PositionalArgs, run func(call) error) *cobra.Command {
		command := &cobra.Command{Use: use, Short: short, Args: args, RunE: cli.Calling(env, "cmcast", cmcastv1.NewCmcastServiceClient, run)}
		root.AddCommand(command)
		return command
	}
	add("peers", "List the BGP peers", cobra.NoArgs, peers)
	add("routes [GROUP]", "List the routes received and sent", cobra.MaximumNArgs(1), routes).ValidArgsFunction = completeFlow(env, false)
	add("flows [GROUP]", "List the flows, with their interfaces and counters", cobra.MaximumNArgs(1), flows).ValidArgsFunction = completeFlow(env, false)
	add("explain [SOURCE] GROUP", "Say why a flow is or is not forwarded; exit 1 if it is not", cobra.RangeArgs(1, 2), explain).ValidArgsFunction = completeFlow(env, true)
	resetCommand := add("reset PEER", "End a peer's session, which then starts again", cobra.ExactArgs(1), reset)
	resetCommand.ValidArgsFunction = env.CompleteValues("/cmcast/vrfs/vrf/peers/peer/address", "/cmcast/core-peers/core-peer/address")
	resetCommand.Flags().Bool("soft", false, "keep the session, and ask for the peer's routes again")
	return root
}

// completeFlow completes the group of a flow, or as a first argument its source if that is wanted.
func completeFlow(env *cli.Env, withSources bool) cobra.CompletionFunc {
	return cli.CompleteWith(func(ctx context.Context, args []string, _ string) (addresses []string) {
		conn, err := env.Dial("cmcast")
		if err != nil {
			return nil
		}
		all, _ := grpcstream.ReadAll(cmcastv1.NewCmcastServiceClient(conn).ListFlows(ctx, new(cmcastv1.ListFlowsRequest)))
		for _, f := range all.GetFlows() {
			addresses = append(addresses, f.GetGroup())
			if withSources && len(args) == 0 && f.GetSource() != "" {
				addresses = append(addresses, f.GetSource())
			}
		}
		slices.Sort(addresses)
		return slices.Compact(addresses)
	})
}

func vrf(c call) string { return c.Flag("vrf").Value.String() }

func group(c call) string {
	if len(c.Operands) == 0 {
		return ""
	}
	return c.Operands[len(c.Operands)-1]
}

func peers(c call) error {
	response, err := c.Client.ListPeers(c.Context(), &cmcastv1.ListPeersRequest{Vrf: vrf(c)})
	if err != nil {
		return err
	}
	if c.JSON {
		return cli.PrintJSON(c.Out, response)
	}
	table := cli.NewTable(c.Out, "VRF", "PEER", "AS", "INTERFACE", "STATE", "FOR", "FAMILIES", "IN", "OUT", "NOTE")
	for _, p := range response.GetPeers() {
		var note string
		switch {
		case p.GetUnicastVpn() && len(p.GetFamilies()) == 0:
			note = fmt.Sprintf("no MCAST-VPN; %d unicast VPN routes with a VRF Route Import", p.GetUnicastRoutesReceived())
		case len(p.GetMissingFamilies()) > 0:
			note = "the peer lacks the family for " + strings.Join(p.GetMissingFamilies(), " and ")
		case p.GetRouteTargetConstraint() && p.GetRouteTargetsReceived() == 0:
			note = "the peer has RT Constraint, and asks for no route target"
		case p.GetRestarting():
			note = "restarting; its routes are kept"
		case p.GetState() != "established":
			note = p.GetLastError()
		}
		table.Row(cmp.Or(p.GetVrf(), "(core)"), p.GetAddress(), p.GetAs(), cli.OrDash(p.GetInterface()), p.GetState(),
			time.Duration(p.GetSeconds())*time.Second, cli.OrDash(strings.Join(p.GetFamilies(), ",")), p.GetRoutesReceived(), p.GetRoutesSent(), note)
	}
	err = table.Flush()
	for _, u := range response.GetUnusableTunnels() {
		fmt.Fprintf(c.Out, "PE %s in VRF %s advertises a tunnel that cmcast cannot use: %s\n", u.GetPe(), u.GetVrf(), u.GetTunnel())
	}
	return err
}

func routes(c call) error {
	all, err := grpcstream.ReadAll(c.Client.ListRoutes(c.Context(), &cmcastv1.ListRoutesRequest{Vrf: vrf(c), Group: group(c)}))
	if err != nil {
		return err
	}
	if c.JSON {
		return cli.PrintJSON(c.Out, all)
	}
	table := cli.NewTable(c.Out, "VRF", "PEER", "FAMILY", "ROUTE", "ATTRIBUTES")
	for _, r := range all.GetRoutes() {
		peer, notes := "from "+r.GetPeer(), r.GetCommunities()
		if r.GetSent() {
			peer = "to " + cmp.Or(r.GetPeer(), "core")
		}
		if r.GetVni() != 0 {
			notes = append(notes, fmt.Sprintf("vni:%d", r.GetVni()))
		}
		if r.GetStale() {
			notes = append(notes, "(stale)")
		}
		if r.GetIgnored() {
			notes = append(notes, "(not for us)")
		}
		table.Row(cli.OrDash(r.GetVrf()), peer, r.GetFamily(), r.GetText(), strings.Join(notes, " "))
	}
	return table.Flush()
}

func flows(c call) error {
	all, err := grpcstream.ReadAll(c.Client.ListFlows(c.Context(), &cmcastv1.ListFlowsRequest{Vrf: vrf(c), Group: group(c)}))
	if err != nil {
		return err
	}
	if c.JSON {
		return cli.PrintJSON(c.Out, all)
	}
	table := cli.NewTable(c.Out, "VRF", "SOURCE", "GROUP", "UPSTREAM", "IN", "OUT", "PACKETS", "RPF DROPS")
	for _, f := range all.GetFlows() {
		table.Row(f.GetVrf(), cmp.Or(f.GetSource(), "*"), f.GetGroup(), cli.OrDash(f.GetUpstream()), cli.OrDash(f.GetIn()),
			cli.OrDash(strings.Join(f.GetOut(), ", ")), f.GetPackets(), f.GetRpfDrops())
	}
	return table.Flush()
}

func explain(c call) error {
	request := &cmcastv1.ExplainRequest{Vrf: vrf(c), Group: group(c)}
	if len(c.Operands) == 2 && c.Operands[0] != "*" {
		request.Source = c.Operands[0]
	}
	response, err := c.Client.Explain(c.Context(), request)
	if err != nil {
		return err
	}
	if c.JSON {
		err = cli.PrintJSON(c.Out, response)
	} else {
		fmt.Fprintf(c.Out, "%s in VRF %s is %s\n\n", response.GetFlow(), response.GetVrf(), cli.Printable(response.GetVerdict()))
		table := cli.NewTable(c.Out)
		for _, step := range response.GetSteps() {
			table.Row(map[bool]string{true: "ok", false: "!!"}[step.GetOk()], step.GetTopic(), step.GetText())
		}
		err = table.Flush()
	}
	if err == nil && !response.GetForwarded() {
		return cli.Exit(cli.ExitFailed)
	}
	return err
}

func reset(c call) error {
	soft, _ := c.Flags().GetBool("soft")
	response, err := c.Client.ResetPeer(c.Context(), &cmcastv1.ResetPeerRequest{Vrf: vrf(c), Address: c.Operands[0], Soft: soft})
	if err == nil && c.JSON {
		return cli.PrintJSON(c.Out, response)
	}
	return err
}
