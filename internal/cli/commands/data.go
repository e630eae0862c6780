package commands

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/fanout"
	"github.com/pillion-net/pillion/internal/jsonyaml"
)

func getCommand(env *cli.Env) *cobra.Command {
	var dataType string
	cmd := &cobra.Command{
		Use:   "get PATH",
		Short: "Print the configuration and state at a path",
		Long: `Print the configuration and state at a path: a leaf's bare value, or a table of
the leaves below. A leaf that is not set shows its default. A key that is left
out, or *, matches every entry; ... matches any depth. / is every plugin.`,
		Example:           "  pillion get /ospfgr/state/status\n  pillion get /ospfgr --type config --json",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completePath(env, anyNode),
		RunE: within(callTimeout, func(ctx context.Context, cmd *cobra.Command, args []string) error {
			t, err := parsePattern(args[0])
			if err != nil {
				return err
			}
			kind, known := gnmi.GetRequest_DataType_value[strings.ToUpper(dataType)]
			if !known {
				return cli.Usagef("--type is all, config, state or operational, not %q", dataType)
			}
			encoding := gnmi.Encoding_PROTO
			if env.JSON {
				encoding = gnmi.Encoding_JSON
			}
			if t.plugin == "" {
				return getFromAll(ctx, cmd, env, t, &gnmi.GetRequest{Path: []*gnmi.Path{t.path}, Type: gnmi.GetRequest_DataType(kind), Encoding: encoding})
			}
			updates, err := get(ctx, env, t, gnmi.GetRequest_DataType(kind), encoding)
			if err != nil {
				return err
			}
			return printUpdates(cmd.OutOrStdout(), env, updates, len(updates) == 1 && t.exact(updates[0].GetPath()))
		}),
	}
	cmd.Flags().StringVar(&dataType, "type", "all", "which data: all, config, state or operational")
	_ = cmd.RegisterFlagCompletionFunc("type", cobra.FixedCompletions([]string{"all", "config", "state", "operational"}, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

// getFromAll prints what every running plugin has at a path.
func getFromAll(ctx context.Context, cmd *cobra.Command, env *cli.Env, t target, req *gnmi.GetRequest) error {
	resp, missing, err := fanout.Get(ctx, env, req)
	if err == nil {
		updates := resp.GetNotification()[0].GetUpdate()
		err = printUpdates(cmd.OutOrStdout(), env, updates, len(updates) == 1 && t.exact(updates[0].GetPath()))
	}
	return errors.Join(err, leftOut(cmd, env, missing))
}

func get(ctx context.Context, env *cli.Env, t target, kind gnmi.GetRequest_DataType, encoding gnmi.Encoding) (updates []*gnmi.Update, _ error) {
	client, err := t.client(ctx, env)
	if err != nil {
		return nil, err
	}
	resp, err := client.Get(ctx, &gnmi.GetRequest{Path: []*gnmi.Path{t.path}, Type: kind, Encoding: encoding})
	for _, n := range resp.GetNotification() {
		updates = append(updates, n.GetUpdate()...)
	}
	return updates, err
}

func printUpdates(w io.Writer, env *cli.Env, updates []*gnmi.Update, bare bool) error {
	switch {
	case env.JSON && bare:
		return cli.PrintJSON(w, json.RawMessage(updates[0].GetVal().GetJsonVal()))
	case env.JSON:
		values := map[string]json.RawMessage{}
		for _, u := range updates {
			values[pathText(u.GetPath())] = u.GetVal().GetJsonVal()
		}
		return cli.PrintJSON(w, values)
	case bare:
		_, err := fmt.Fprintln(w, cli.Printable(valueText(updates[0].GetVal())))
		return err
	}
	table := cli.NewTable(w)
	for _, u := range updates {
		table.Row(pathText(u.GetPath()), valueText(u.GetVal()))
	}
	return table.Flush()
}

// valueText returns a value of the PROTO encoding as a person would type it.
func valueText(v *gnmi.TypedValue) string {
	switch v := v.GetValue().(type) {
	case *gnmi.TypedValue_StringVal:
		return v.StringVal
	case *gnmi.TypedValue_BoolVal:
		return strconv.FormatBool(v.BoolVal)
	case *gnmi.TypedValue_IntVal:
		return strconv.FormatInt(v.IntVal, 10)
	case *gnmi.TypedValue_UintVal:
		return strconv.FormatUint(v.UintVal, 10)
	case *gnmi.TypedValue_DoubleVal:
		return strconv.FormatFloat(v.DoubleVal, 'f', -1, 64)
	case *gnmi.TypedValue_BytesVal:
		return base64.StdEncoding.EncodeToString(v.BytesVal)
	case *gnmi.TypedValue_LeaflistVal:
		var texts []string
		for _, element := range v.LeaflistVal.GetElement() {
			texts = append(texts, valueText(element))
		}
		return "[" + strings.Join(texts, ", ") + "]"
	}
	return v.String()
}

func setCommand(env *cli.Env) *cobra.Command {
	var replace bool
	cmd := &cobra.Command{
		Use:   "set PATH VALUE [PATH VALUE]...",
		Short: "Change the configuration",
		Long: `Change the configuration, all or nothing. A leaf takes a bare value; a container,
list or leaf-list takes JSON. The value - is read from standard input, which
keeps a password out of the process list. Put -- before a negative number.`,
		Example: "  pillion set /ospfgr/config/enabled true\n  pillion set /ospfgr/config '{\"restart-interval\": 60}'",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 || len(args)%2 != 0 {
				return cli.Usagef("set takes a value for each path")
			}
			return nil
		},
		ValidArgsFunction: completeSet(env),
		RunE: within(callTimeout, func(ctx context.Context, cmd *cobra.Command, args []string) error {
			parts := fanout.Parts{}
			for pair := range slices.Chunk(args, 2) {
				t, err := parseTarget(pair[0])
				if err != nil {
					return err
				}
				value := pair[1]
				if value == "-" {
					text, err := readUnlessDone(ctx, jsonyaml.Read, "-")
					if err != nil {
						return err
					}
					value = strings.TrimSuffix(string(text), "\n")
				} else if !utf8.ValidString(value) {
					return cli.Usagef("the value for %s is not UTF-8", pair[0])
				}
				part, err := t.partOf(ctx, env, parts)
				if err != nil {
					return err
				}
				update := &gnmi.Update{Path: t.path, Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_AsciiVal{AsciiVal: value}}}
				if replace {
					part.Replace = append(part.Replace, update)
				} else {
					part.Update = append(part.Update, update)
				}
			}
			return commit(ctx, cmd, env, parts)
		}),
	}
	cmd.Flags().BoolVar(&replace, "replace", false, "drop what the JSON leaves out, instead of merging")
	addConfirmFlag(cmd)
	return cmd
}

func deleteCommand(env *cli.Env) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "delete PATH...",
		Short:             "Remove configuration, which brings back its defaults",
		Example:           "  pillion delete /ospfgr/config/restart-interval",
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: completePath(env, configNode),
		RunE: within(callTimeout, func(ctx context.Context, cmd *cobra.Command, args []string) error {
			parts := fanout.Parts{}
			for _, arg := range args {
				t, err := parseTarget(arg)
				if err != nil {
					return err
				}
				part, err := t.partOf(ctx, env, parts)
				if err != nil {
					return err
				}
				part.Delete = append(part.Delete, t.path)
			}
			return commit(ctx, cmd, env, parts)
		}),
	}
	addConfirmFlag(cmd)
	return cmd
}

// partOf returns the part of a change that is for the target's plugin.
func (t target) partOf(ctx context.Context, env *cli.Env, parts fanout.Parts) (*gnmi.SetRequest, error) {
	if parts[t.plugin] == nil {
		if _, err := dial(ctx, env, t.plugin); err != nil {
			return nil, err
		}
		parts[t.plugin] = new(gnmi.SetRequest)
	}
	return parts[t.plugin], nil
}
