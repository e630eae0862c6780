package commands

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/fanout"
	"github.com/pillion-net/pillion/internal/jsonyaml"
)

func configCommand(env *cli.Env) *cobra.Command {
	cmd := &cobra.Command{Use: "config", Short: "Show, compare and apply whole configurations"}
	cmd.AddCommand(showCommand(env), diffCommand(env), applyCommand(env),
		decideCommand(env, "confirm", "Keep a change that was made with --confirm-within", fanout.Confirm),
		decideCommand(env, "cancel", "Undo a change that was made with --confirm-within, now", fanout.Cancel))
	return cmd
}

func showCommand(env *cli.Env) *cobra.Command {
	var form showForm
	cmd := &cobra.Command{
		Use:   "show [PLUGIN]...",
		Short: "Print the configuration of the running plugins, as YAML that apply takes",
		Long: `Print the configuration of the running plugins, as YAML or with --json as RFC 7951
JSON. A secret is shown as <hidden>, which on apply keeps the stored one.
With --secrets the output is a backup, which also restores on another router.`,
		ValidArgsFunction: completePlugin(env),
		RunE: within(callTimeout, func(ctx context.Context, cmd *cobra.Command, plugins []string) error {
			doc, missing, err := collect(ctx, env, plugins, form)
			if err != nil {
				return errors.Join(err, leftOut(cmd, env, missing))
			}
			if env.JSON {
				return errors.Join(cli.PrintJSON(cmd.OutOrStdout(), json.RawMessage(doc.JSON())), leftOut(cmd, env, missing))
			}
			for _, section := range doc.Items {
				section.Name, _ = pluginName(section.Name)
			}
			text, err := doc.YAML()
			if err == nil {
				_, err = cmd.OutOrStdout().Write(text)
			}
			return errors.Join(err, leftOut(cmd, env, missing))
		}),
	}
	cmd.Flags().BoolVar(&form.defaults, "defaults", false, "also show the leaves that are not set")
	cmd.Flags().BoolVar(&form.secrets, "secrets", false, "show the secrets in the clear, which needs write access")
	cmd.MarkFlagsMutuallyExclusive("defaults", "secrets")
	cmd.Flags().StringVar(&env.StateDir, "state-dir", "", stateDirHelp)
	return cmd
}

type showForm struct{ defaults, secrets bool }

// leftOut says which plugins an answer lacks. It returns an error for those that are meant
// to run. Of a remote router's ports it cannot know that, and only prints a notice.
func leftOut(cmd *cobra.Command, env *cli.Env, missing map[string]error) (err error) {
	for _, plugin := range slices.Sorted(maps.Keys(missing)) {
		if !absent(missing[plugin]) || env.HasRun(plugin) {
			err = errors.Join(err, fmt.Errorf("%s is left out: %w", plugin, missing[plugin]))
		} else if env.Remote != "" {
			fmt.Fprintf(cmd.ErrOrStderr(), "pillion: %s is left out, as nothing listens on its port\n", plugin)
		}
	}
	return err
}

// collect returns the configuration of the named plugins, or if there are none, of all that run.
// missing has the errors of the others.
func collect(ctx context.Context, env *cli.Env, named []string, form showForm) (_ *jsonyaml.Value, missing map[string]error, err error) {
	plugins := slices.Compact(slices.Sorted(slices.Values(named)))
	if len(named) == 0 {
		if plugins, err = env.Plugins(ctx); err != nil {
			return nil, nil, err
		}
	}
	doc, missing := &jsonyaml.Value{Kind: jsonyaml.Object}, map[string]error{}
	for _, plugin := range plugins {
		text, err := configOf(ctx, env, plugin, form)
		if len(named) == 0 && status.Code(err) == codes.Unavailable {
			missing[plugin] = err
			continue
		} else if err != nil {
			return nil, nil, err
		}
		part, err := jsonyaml.ParseJSON(text)
		if err != nil {
			return nil, nil, err
		}
		doc.Items = append(doc.Items, part.Items...)
	}
	if len(doc.Items) == 0 {
		return nil, missing, &cli.UnreachableError{Problem: "no plugin answers", Remedy: "'pillion doctor' says what to do"}
	}
	return doc, missing, nil
}

func absent(err error) bool {
	u, ok := errors.AsType[*cli.UnreachableError](err)
	return ok && u.Absent
}

func configOf(ctx context.Context, env *cli.Env, plugin string, form showForm) ([]byte, error) {
	if form.defaults {
		updates, err := get(ctx, env, target{plugin: plugin, path: new(gnmi.Path)}, gnmi.GetRequest_CONFIG, gnmi.Encoding_JSON_IETF)
		if len(updates) > 0 {
			return updates[0].GetVal().GetJsonIetfVal(), nil
		} else if status.Code(err) != codes.NotFound {
			return nil, err
		}
	}
	client, err := pluginClient(ctx, env, plugin)
	if err != nil {
		return nil, err
	}
	resp, err := client.GetConfig(ctx, &pluginv1.GetConfigRequest{WithSecrets: form.secrets})
	if err == nil && form.secrets && !resp.GetWithSecrets() {
		return nil, fmt.Errorf("pillion-%s is of a release that cannot show its secrets; upgrade it, or copy its stored file", plugin)
	}
	return resp.GetConfig(), err
}

const (
	fileHelp = `FILE is JSON or YAML, or - for standard input. It has a section for each plugin,
which replaces that plugin's whole configuration; other plugins are left alone.
FILE may also be a plugin's stored file, NAME.config.json.`
	mergeHelp = "keep what the file leaves out"
)

func diffCommand(env *cli.Env) *cobra.Command {
	var merge, exitCode bool
	cmd := &cobra.Command{
		Use:   "diff FILE",
		Short: "Check a file and print what it would change",
		Long:  "Check a file and print what it would change.\n\n" + fileHelp,
		Args:  cobra.ExactArgs(1),
		RunE: within(callTimeout, func(ctx context.Context, cmd *cobra.Command, args []string) error {
			p, err := makePlan(ctx, env, args[0], merge)
			if err != nil {
				return err
			}
			if err := p.print(cmd.OutOrStdout(), env, false); err != nil || !exitCode || len(p.changes) == 0 {
				return err
			}
			return cli.Exit(cli.ExitDiffers)
		}),
	}
	cmd.Flags().BoolVar(&merge, "merge", false, mergeHelp)
	cmd.Flags().BoolVar(&exitCode, "exit-code", false, fmt.Sprintf("exit %d if there are changes", cli.ExitDiffers))
	return cmd
}

func applyCommand(env *cli.Env) *cobra.Command {
	var merge, dryRun bool
	cmd := &cobra.Command{
		Use:   "apply FILE",
		Short: "Make the configuration that of a file",
		Long:  "Make the configuration that of a file. Every plugin in it changes, or none does.\n\n" + fileHelp,
		Args:  cobra.ExactArgs(1),
		RunE: within(callTimeout, func(ctx context.Context, cmd *cobra.Command, args []string) error {
			p, err := makePlan(ctx, env, args[0], merge)
			if err == nil && !dryRun {
				err = commit(ctx, cmd, env, p.parts(merge))
			}
			if err != nil {
				return err
			}
			return p.print(cmd.OutOrStdout(), env, !dryRun)
		}),
	}
	cmd.Flags().BoolVar(&merge, "merge", false, mergeHelp)
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "check the file and print the changes, but make none")
	addConfirmFlag(cmd)
	return cmd
}

// plan is a file that every plugin in it has found valid.
type plan struct {
	sections []section
	changes  []change
}

type section struct {
	plugin string
	config []byte // JSON from the root
}

type change struct {
	Path   string          `json:"path"`
	Before json.RawMessage `json:"before,omitempty"`
	After  json.RawMessage `json:"after,omitempty"`
}

func makePlan(ctx context.Context, env *cli.Env, file string, merge bool) (*plan, error) {
	doc, err := readUnlessDone(ctx, jsonyaml.ReadDocument, file)
	if err != nil {
		return nil, err
	}
	at := func(v *jsonyaml.Value, cause string) error {
		return &jsonyaml.Error{File: jsonyaml.DisplayName(file), Place: v.Place, Cause: cause}
	}
	if doc, err = unwrapStored(doc, file); err != nil {
		return nil, err
	}
	known, err := env.Plugins(ctx)
	if err != nil {
		return nil, err
	}
	if doc.Kind != jsonyaml.Object || len(doc.Items) == 0 {
		return nil, at(doc, "expected a section for one or more of "+strings.Join(known, ", "))
	}
	p := &plan{changes: []change{}}
	for _, member := range doc.Items {
		plugin, _ := pluginName(member.Name)
		if !slices.Contains(known, plugin) {
			return nil, at(member, fmt.Sprintf("%.60q is not a plugin here; expected one of %s", member.Name, strings.Join(known, ", ")))
		}
		if slices.ContainsFunc(p.sections, func(s section) bool { return s.plugin == plugin }) {
			return nil, at(member, plugin+" is given twice")
		}
		root := &jsonyaml.Value{Kind: jsonyaml.Object, Items: []*jsonyaml.Value{member}, Place: member.Place}
		s := section{plugin, root.JSON()}
		client, err := pluginClient(ctx, env, plugin)
		if err != nil {
			return nil, err
		}
		resp, err := client.PreviewConfig(ctx, &pluginv1.PreviewConfigRequest{Config: s.config, Merge: merge})
		if status.Code(err) == codes.InvalidArgument {
			return nil, at(root.Find(faultOf(err).GetPointer()...), cli.Message(err))
		} else if err != nil {
			return nil, err
		}
		p.sections = append(p.sections, s)
		for _, c := range resp.GetChanges() {
			p.changes = append(p.changes, change{c.GetPath(), json.RawMessage(c.GetBefore()), json.RawMessage(c.GetAfter())})
		}
	}
	return p, nil
}

// unwrapStored returns the configuration within a plugin's stored file, and any other document as it is.
func unwrapStored(doc *jsonyaml.Value, file string) (*jsonyaml.Value, error) {
	version, data := doc.Find("version"), doc.Find("data")
	if len(doc.Items) != 2 || version == doc || data == doc {
		return doc, nil
	}
	if n, err := strconv.Atoi(version.Text); err != nil || n < 1 || n > endpoint.ConfigVersion {
		cause := fmt.Sprintf("this release reads stored files up to version %d; use the release that wrote it", endpoint.ConfigVersion)
		return nil, &jsonyaml.Error{File: jsonyaml.DisplayName(file), Place: version.Place, Cause: cause}
	}
	// A plugin with nothing set stores no section, so only the file's name says which it is.
	if plugin, _, named := strings.Cut(filepath.Base(file), endpoint.ConfigFile("", "")); named && data.Kind == jsonyaml.Object && len(data.Items) == 0 {
		data.Items = []*jsonyaml.Value{{Kind: jsonyaml.Object, Name: plugin, Place: data.Place}}
	}
	return data, nil
}

func faultOf(err error) *pluginv1.Fault {
	for _, detail := range status.Convert(err).Details() {
		if fault, ok := detail.(*pluginv1.Fault); ok {
			return fault
		}
	}
	return nil
}

// parts returns each plugin's section as a Set.
func (p *plan) parts(merge bool) fanout.Parts {
	parts := fanout.Parts{}
	for _, s := range p.sections {
		updates := []*gnmi.Update{{Path: new(gnmi.Path), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: s.config}}}}
		parts[s.plugin] = &gnmi.SetRequest{Replace: updates}
		if merge {
			parts[s.plugin] = &gnmi.SetRequest{Update: updates}
		}
	}
	return parts
}

func (p *plan) print(w io.Writer, env *cli.Env, applied bool) error {
	if env.JSON {
		return cli.PrintJSON(w, struct {
			Applied bool     `json:"applied"`
			Changes []change `json:"changes"`
		}{applied, p.changes})
	}
	table := cli.NewTable(w)
	for _, c := range p.changes {
		switch {
		case len(c.Before) == 0:
			table.Row("+ "+c.Path, string(c.After))
		case len(c.After) == 0:
			table.Row("- "+c.Path, string(c.Before))
		default:
			table.Row("~ "+c.Path, string(c.Before)+" -> "+string(c.After))
		}
	}
	switch {
	case len(p.changes) == 0:
		table.Row("No changes.")
	case applied:
		table.Row("Applied " + count(len(p.changes), "change") + ".")
	default:
		table.Row(count(len(p.changes), "change") + ", not applied.")
	}
	return table.Flush()
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
