package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/terminal"
)

// completeTimeout bounds how long a tab may take.
const completeTimeout = 5 * time.Second

// CompleteWith adapts a function that lists candidates. It may list some that do not fit what was typed.
func CompleteWith(list func(ctx context.Context, args []string, typed string) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(cmd.Context(), completeTimeout)
		defer cancel()
		directive := cobra.ShellCompDirectiveNoFileComp
		candidates := slices.DeleteFunc(list(ctx, args, typed), func(c string) bool { return !strings.HasPrefix(c, typed) })
		for _, c := range candidates {
			if word, _, _ := strings.Cut(c, "\t"); strings.HasSuffix(word, "/") || strings.HasSuffix(word, "=") {
				directive |= cobra.ShellCompDirectiveNoSpace
			}
		}
		return candidates, directive
	}
}

// CompleteValues completes with the values of the string leaves at some paths.
func (e *Env) CompleteValues(paths ...string) cobra.CompletionFunc {
	return CompleteWith(func(ctx context.Context, _ []string, _ string) []string { return e.Values(ctx, paths...) })
}

// Values returns the distinct values of the string leaves at some paths that are safe to print. It ignores errors.
func (e *Env) Values(ctx context.Context, paths ...string) (values []string) {
	for _, text := range paths {
		path, err := ygot.StringToStructuredPath(text)
		if err != nil {
			continue
		}
		conn, err := e.Dial(path.GetElem()[0].GetName())
		if err != nil {
			continue
		}
		resp, _ := gnmi.NewGNMIClient(conn).Get(ctx, &gnmi.GetRequest{Path: []*gnmi.Path{path}, Encoding: gnmi.Encoding_PROTO})
		for _, n := range resp.GetNotification() {
			for _, u := range n.GetUpdate() {
				if value := u.GetVal().GetStringVal(); value != "" && value == terminal.Escape(value) {
					values = append(values, value)
				}
			}
		}
	}
	slices.Sort(values)
	return slices.Compact(values)
}
