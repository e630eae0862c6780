// Package cmcastcli is the "pillion cmcast" commands.
package cmcastcli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	cmcastv1 "github.com/pillion-net/pillion/gen/proto/cmcast/v1"
	"github.com/pillion-net/pillion/internal/cli"
)

// A call is one run of a command.
type call struct {
	*cobra.Command
	client cmcastv1.CmcastServiceClient
	json   bool
	vrf    string
	args   []string
}

// Command returns "pillion cmcast".
func Command(env *cli.Env) *cobra.Command {
	root := &cobra.Command{Use: "cmcast", Short: "Multicast VPN with BGP between CE and PE"}
	vrf := root.PersistentFlags().String("vrf", "", "only this `VRF`")
	add := func(use, short string, args cobra.PositionalArgs, run func(call) error) *cobra.Command {
		command := &cobra.Command{Use: use, Short: short, Args: args, RunE: func(command *cobra.Command, args []string) error {
			conn, err := env.Dial("cmcast")
			if err != nil {
				return err
			}
			return run(call{command, cmcastv1.NewCmcastServiceClient(conn), env.JSON, *vrf, args})
		}}
		root.AddCommand(command)
		return command
	}
	add("peers", "List the BGP peers", cobra.NoArgs, call.peers)
	add("routes [GROUP]", "List the routes received and sent", cobra.MaximumNArgs(1), call.routes)
	add("flows [GROUP]", "List the flows, with their interfaces and counters", cobra.MaximumNArgs(1), call.flows)
	add("explain [SOURCE] GROUP", "Say why a flow is or is not forwarded; exit 1 if it is not", cobra.RangeArgs(1, 2), call.explain)
	var soft bool
	add("reset PEER", "End a peer's session, which then starts again", cobra.ExactArgs(1), func(c call) error { return c.reset(soft) }).
		Flags().BoolVar(&soft, "soft", false, "keep the session, and ask for the peer's routes again")
	return root
}

func (c call) group() string {
	if len(c.args) == 0 {
		return ""
	}
	return c.args[len(c.args)-1]
}

func orDash(s string) string { return cmp.Or(s, "-") }

func (c call) peers() error {
	response, err := c.client.ListPeers(c.Context(), &cmcastv1.ListPeersRequest{Vrf: c.vrf})
	if err != nil {
		return err
	}
	if c.json {
		return cli.PrintJSON(c.OutOrStdout(), response)
	}
	table := cli.NewTable(c.OutOrStdout(), "VRF", "PEER", "AS", "INTERFACE", "STATE", "FOR", "FAMILIES", "IN", "OUT", "NOTE")
	for _, p := range response.GetPeers() {
		var note string
		switch {
		case len(p.GetMissingFamilies()) > 0:
			note = "the peer lacks the family for " + strings.Join(p.GetMissingFamilies(), " and ")
		case p.GetRestarting():
			note = "restarting; its routes are kept"
		case p.GetState() != "established":
			note = p.GetLastError()
		}
		table.Row(cmp.Or(p.GetVrf(), "(core)"), p.GetAddress(), p.GetAs(), orDash(p.GetInterface()), p.GetState(),
			time.Duration(p.GetSeconds())*time.Second, orDash(strings.Join(p.GetFamilies(), ",")), p.GetRoutesReceived(), p.GetRoutesSent(), note)
	}
	return table.Flush()
}

// collect merges a stream's messages into all.
func collect[M any, P interface {
	*M
	proto.Message
}](all P, stream grpc.ServerStreamingClient[M], err error) error {
	for err == nil {
		var part P
		if part, err = stream.Recv(); err == nil {
			proto.Merge(all, part)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (c call) routes() error {
	all := &cmcastv1.ListRoutesResponse{}
	stream, err := c.client.ListRoutes(c.Context(), &cmcastv1.ListRoutesRequest{Vrf: c.vrf, Group: c.group()})
	if err := collect(all, stream, err); err != nil {
		return err
	}
	if c.json {
		return cli.PrintJSON(c.OutOrStdout(), all)
	}
	table := cli.NewTable(c.OutOrStdout(), "VRF", "PEER", "FAMILY", "ROUTE", "ATTRIBUTES")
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
		table.Row(orDash(r.GetVrf()), peer, r.GetFamily(), r.GetText(), strings.Join(notes, " "))
	}
	return table.Flush()
}

func (c call) flows() error {
	all := &cmcastv1.ListFlowsResponse{}
	stream, err := c.client.ListFlows(c.Context(), &cmcastv1.ListFlowsRequest{Vrf: c.vrf, Group: c.group()})
	if err := collect(all, stream, err); err != nil {
		return err
	}
	if c.json {
		return cli.PrintJSON(c.OutOrStdout(), all)
	}
	table := cli.NewTable(c.OutOrStdout(), "VRF", "SOURCE", "GROUP", "UPSTREAM", "IN", "OUT", "PACKETS", "RPF DROPS")
	for _, f := range all.GetFlows() {
		table.Row(f.GetVrf(), cmp.Or(f.GetSource(), "*"), f.GetGroup(), orDash(f.GetUpstream()), orDash(f.GetIn()),
			orDash(strings.Join(f.GetOut(), ", ")), f.GetPackets(), f.GetRpfDrops())
	}
	return table.Flush()
}

func (c call) explain() error {
	request := &cmcastv1.ExplainRequest{Vrf: c.vrf, Group: c.group()}
	if len(c.args) == 2 && c.args[0] != "*" {
		request.Source = c.args[0]
	}
	response, err := c.client.Explain(c.Context(), request)
	if err != nil {
		return err
	}
	if c.json {
		err = cli.PrintJSON(c.OutOrStdout(), response)
	} else {
		fmt.Fprintf(c.OutOrStdout(), "%s in VRF %s is %s\n\n", response.GetFlow(), response.GetVrf(), cli.Printable(response.GetVerdict()))
		table := cli.NewTable(c.OutOrStdout())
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

func (c call) reset(soft bool) error {
	response, err := c.client.ResetPeer(c.Context(), &cmcastv1.ResetPeerRequest{Vrf: c.vrf, Address: c.args[0], Soft: soft})
	if err == nil && c.json {
		return cli.PrintJSON(c.OutOrStdout(), response)
	}
	return err
}
