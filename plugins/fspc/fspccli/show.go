package fspccli

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	model "github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/internal/cli"
)

// row is one line of a table, and its JSON form.
type row interface{ cells() []any }

// showCommand returns a command that prints part of /fspc as a table, or as JSON with the rows under member.
func showCommand[R row](env *cli.Env, use, member, short string, headings []string, rows func(*cobra.Command, *model.PillionFspc_Fspc) []R) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		root := &model.Root{}
		if err := env.Get(cmd.Context(), "fspc", root, model.Unmarshal); err != nil {
			return err
		}
		all := append([]R{}, rows(cmd, root.GetOrCreateFspc())...)
		if env.JSON {
			return cli.PrintJSON(cmd.OutOrStdout(), map[string][]R{member: all})
		}
		table := cli.NewTable(cmd.OutOrStdout(), headings...)
		for _, r := range all {
			table.Row(r.cells()...)
		}
		return table.Flush()
	}}
}

// byAddress puts 10.0.0.9 before 10.0.0.10.
func byAddress(a, b string) int {
	x, _ := netip.ParseAddr(a)
	y, _ := netip.ParseAddr(b)
	return cmp.Or(x.Compare(y), cmp.Compare(a, b))
}

type peerRow struct {
	Address   string `json:"address"`
	Domain    string `json:"domain"` // empty for a client
	State     string `json:"state"`
	Since     string `json:"since"`
	TLS       bool   `json:"tls"`
	MD5       bool   `json:"md5"`
	LastError string `json:"last_error"`
}

func (r peerRow) cells() []any {
	security := map[[2]bool]string{{}: "none", {true, false}: "tls", {false, true}: "md5", {true, true}: "tls+md5"}
	return []any{r.Address, cmp.Or(r.Domain, "(client)"), r.State, cli.OrDash(r.Since), security[[2]bool{r.TLS, r.MD5}], r.LastError}
}

func peersCommand(env *cli.Env) *cobra.Command {
	headings := []string{"ADDRESS", "DOMAIN", "STATE", "SINCE", "SECURITY", "LAST ERROR"}
	return showCommand(env, "peers", "peers", "Show the peers and the connected clients", headings, func(_ *cobra.Command, f *model.PillionFspc_Fspc) []peerRow {
		rows := map[netip.Addr]peerRow{}
		for key, peer := range f.GetOrCreatePeers().Peer {
			c, state := peer.GetConfig(), "disabled"
			if s := peer.GetState().GetSessionState(); s != 0 {
				state = s.String()
			}
			addr, _ := netip.ParseAddr(key)
			rows[addr.Unmap()] = peerRow{key, c.GetDomain(), state, "", c.GetTls(), c.GetMd5Key() != "", peer.GetState().GetLastError()}
		}
		for key, session := range f.GetOrCreateSessions().Session {
			s := session.GetState()
			addr, _ := netip.ParseAddr(key)
			rows[addr] = peerRow{key, s.GetDomain(), "up", s.GetEstablished(), s.GetTls(), s.GetMd5(), ""}
		}
		return slices.SortedFunc(maps.Values(rows), func(a, b peerRow) int { return byAddress(a.Address, b.Address) })
	})
}

type linkRow struct {
	From      string `json:"from"`
	To        string `json:"to"`
	Interface string `json:"interface"`
	TE        uint32 `json:"te_metric"`
	IGP       uint32 `json:"igp_metric"`
	Bandwidth uint64 `json:"bandwidth_bps"`
	Groups    uint32 `json:"admin_groups"`
	SID       uint32 `json:"adjacency_sid"`
	// Domains are the other domains that hold To.
	Domains []string `json:"domains"`
}

func (r linkRow) cells() []any {
	sid := "-"
	if r.SID != 0 {
		sid = fmt.Sprint(r.SID)
	}
	return []any{r.From, r.To, r.Interface, r.TE, r.IGP, (*rate)(&r.Bandwidth), fmt.Sprintf("%#x", r.Groups), sid, cli.OrDash(strings.Join(r.Domains, " "))}
}

func tedCommand(env *cli.Env) *cobra.Command {
	headings := []string{"FROM", "TO", "INTERFACE", "TE", "IGP", "UNRESERVED", "GROUPS", "SID", "LEADS INTO"}
	return showCommand(env, "ted", "links", "Show the links that searches see in this domain", headings, func(cmd *cobra.Command, f *model.PillionFspc_Fspc) []linkRow {
		ted := f.GetOrCreateTed()
		state := ted.GetState()
		if state.GetProblem() != "" {
			cmd.PrintErrln("not usable:", cli.Printable(state.GetProblem()))
		}
		for _, note := range state.GetNotes() {
			cmd.PrintErrln("note:", cli.Printable(note))
		}
		for _, d := range state.GetUnservedDomains() {
			cmd.PrintErrf("note: %s has no PCE under /fspc/peers, so no search enters it from here\n", d)
		}
		var rows []linkRow
		for key, link := range ted.GetOrCreateLinks().Link {
			s := link.GetState()
			rows = append(rows, linkRow{
				key.From, key.To, key.Interface, s.GetTeMetric(), s.GetIgpMetric(), s.GetBandwidth(), s.GetAdminGroups(), s.GetAdjacencySid(),
				append([]string{}, ted.GetNodes().GetNode(key.To).GetState().GetDomains()...),
			})
		}
		slices.SortFunc(rows, func(a, b linkRow) int {
			return cmp.Or(byAddress(a.From, b.From), byAddress(a.To, b.To), byAddress(a.Interface, b.Interface))
		})
		return rows
	})
}

type treeRow struct {
	Name      string `json:"name"`
	Status    string `json:"status"`
	Current   string `json:"current_id"`
	Better    string `json:"better_id"`
	Leaves    int    `json:"leaves"`
	Reached   int    `json:"reached"`
	Improved  int    `json:"improved"`
	Evaluated string `json:"evaluated"`
	Error     string `json:"error"`
}

func (r treeRow) cells() []any {
	reached, better := fmt.Sprintf("%d of %d", r.Reached, r.Leaves), r.Better
	if r.Error != "" {
		reached = "?"
	}
	if better != "" {
		better += fmt.Sprintf(", for %d leaves", r.Improved)
	}
	return []any{r.Name, r.Status, reached, cli.OrDash(r.Current), cli.OrDash(better), cli.OrDash(r.Evaluated), r.Error}
}

func treesCommand(env *cli.Env) *cobra.Command {
	headings := []string{"TREE", "STATUS", "REACHES", "CURRENT", "BETTER", "EVALUATED", "ERROR"}
	return showCommand(env, "trees", "trees", "Show the configured trees, and whether there are better ones", headings, func(_ *cobra.Command, f *model.PillionFspc_Fspc) []treeRow {
		var rows []treeRow
		for _, name := range slices.Sorted(maps.Keys(f.GetOrCreateTrees().Tree)) {
			tree := f.Trees.Tree[name]
			s := tree.GetOrCreateState()
			status := cmp.Or(s.GetStatus(), model.PillionFspc_Fspc_Trees_Tree_State_Status_unknown) // A PCE that cannot start has none.
			r := treeRow{
				Name: name, Status: status.String(), Current: s.GetCurrent().GetId(), Better: s.GetBetter().GetId(),
				Leaves: len(tree.GetConfig().GetLeaves()), Evaluated: s.GetEvaluated(), Error: s.GetError(),
			}
			current := s.GetOrCreateCurrent().GetOrCreateLeaves()
			for _, leaf := range current.Leaf {
				if leaf.GetReachable() {
					r.Reached++
				}
			}
			for address, leaf := range s.GetOrCreateBetter().GetOrCreateLeaves().Leaf {
				if old := current.GetLeaf(address); leaf.GetReachable() && (!old.GetReachable() || leaf.GetCost() < old.GetCost()) {
					r.Improved++
				}
			}
			rows = append(rows, r)
		}
		return rows
	})
}

type lspRow struct {
	Client      string   `json:"client"`
	Name        string   `json:"name"`
	Source      string   `json:"source"`
	Leaves      []string `json:"leaves"`
	SetupType   string   `json:"setup_type"`
	Delegated   bool     `json:"delegated"`
	Initiated   bool     `json:"initiated"`
	Operational string   `json:"operational_status"`
	Status      string   `json:"status"`
	// Cost is null unless the path is known to work.
	Cost    *uint64 `json:"cost"`
	Path    string  `json:"path"`
	Updates uint64  `json:"updates"`
	Changed string  `json:"changed"`
	Reason  string  `json:"reason"`
	Error   string  `json:"error"`
}

func (r lspRow) cells() []any {
	to, cost, path := strings.Join(r.Leaves, " "), "-", strings.ReplaceAll(r.Path, "label", "")
	if len(r.Leaves) > 1 {
		to, path = fmt.Sprintf("%d leaves", len(r.Leaves)), ""
	}
	if r.Cost != nil {
		cost = fmt.Sprint(*r.Cost)
	}
	return []any{r.Client, r.Name, cli.OrDash(to), r.Operational, r.Status, cost, cli.OrDash(path), cli.OrDash(r.Reason), r.Error}
}

func lspsCommand(env *cli.Env) *cobra.Command {
	headings := []string{"CLIENT", "NAME", "TO", "STATE", "STATUS", "COST", "PATH", "LAST CHANGE", "ERROR"}
	return showCommand(env, "lsps", "lsps", "Show the clients' LSPs, and why each last changed", headings, func(_ *cobra.Command, f *model.PillionFspc_Fspc) []lspRow {
		var rows []lspRow
		for key, lsp := range f.GetOrCreateLsps().Lsp {
			s := lsp.GetOrCreateState()
			operational := "unknown"
			if s.GetOperationalStatus() != 0 {
				operational = s.GetOperationalStatus().String()
			}
			rows = append(rows, lspRow{
				key.Client, key.Name, s.GetSource(), append([]string{}, strings.Fields(s.GetLeaves())...), s.GetSetupType().String(), s.GetDelegated(), s.GetInitiated(),
				operational, s.GetStatus().String(), s.Cost, s.GetPath(), s.GetUpdates(), s.GetChanged(), s.GetReason(), s.GetError(),
			})
		}
		slices.SortFunc(rows, func(a, b lspRow) int { return cmp.Or(byAddress(a.Client, b.Client), cmp.Compare(a.Name, b.Name)) })
		return rows
	})
}
