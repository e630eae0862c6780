// Package fspccli holds the commands "pillion fspc" and "pillion demo fspc". Cobra runs
// each on the main goroutine, where it blocks until the plugin or the simulator answers.
package fspccli

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/plugins/fspc/internal/report"
)

// Command returns "pillion fspc".
func Command(env *cli.Env) *cobra.Command {
	cmd := &cobra.Command{Use: "fspc", Short: "Compute shortest trees across domains"}
	cmd.AddCommand(computeCommand(env), simulateCommand(env), expandCommand(env),
		peersCommand(env), tedCommand(env), treesCommand(env), lspsCommand(env), reoptimiseCommand(env), adoptCommand(env))
	addCompletions(cmd, env)
	return cmd
}

// addCompletions completes the names of routers, domains and trees from the running plugin.
func addCompletions(root *cobra.Command, env *cli.Env) {
	nodes, trees := env.CompleteValues("/fspc/ted/nodes/node/id"), env.CompleteValues("/fspc/trees/tree/name")
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "compute":
			cmd.ValidArgsFunction = nodes
			_ = cmd.RegisterFlagCompletionFunc("exclude-node", nodes)
			_ = cmd.RegisterFlagCompletionFunc("exclude-domain", env.CompleteValues("/fspc/peers/peer/config/domain"))
		case "reoptimise":
			cmd.ValidArgsFunction = trees
		case "adopt":
			cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
				if len(args) == 0 {
					return trees(cmd, args, typed)
				}
				return env.CompleteValues("/fspc/trees/tree[name="+args[0]+"]/state/better/id")(cmd, args, typed)
			}
		}
	}
}

type call = cli.Call[fspcv1.FspcServiceClient]

func calling(env *cli.Env, run func(call) error) func(*cobra.Command, []string) error {
	return cli.Calling(env, "fspc", fspcv1.NewFspcServiceClient, run)
}

// choices defines a flag that takes one of a few words.
func choices(cmd *cobra.Command, value *string, name, usage string, words ...string) {
	cmd.Flags().Var(choice{value, words}, name, usage+": "+strings.Join(words, ", "))
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp))
}

type choice struct {
	value *string
	words []string
}

func (c choice) String() string { return *c.value }
func (c choice) Type() string   { return "word" }

func (c choice) Set(s string) error {
	if !slices.Contains(c.words, s) {
		return fmt.Errorf("write one of %s", strings.Join(c.words, ", "))
	}
	*c.value = s
	return nil
}

// enumWord turns MODE_PARALLEL into parallel.
func enumWord(v fmt.Stringer) string {
	s := v.String()
	return strings.ToLower(s[strings.LastIndexByte(s, '_')+1:])
}

// saveDrawing writes a drawing to the path of --svg, if one was given.
func saveDrawing(path string, d *report.Drawing) error {
	if path == "" {
		return nil
	}
	return os.WriteFile(path, d.Bytes(), 0o666)
}

// printTree prints a tree's hops, then its leaves.
func printTree(w io.Writer, r *fspcv1.ComputeResponse) error {
	if err := report.Tree(w, r); err != nil {
		return err
	}
	fmt.Fprintln(w)
	return report.Leaves(w, r)
}
