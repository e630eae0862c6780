package commands

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/endpoint"
)

func metricsCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:               "metrics host|PLUGIN",
		Short:             "Print a local daemon's Prometheus metrics",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completePlugin(env),
		RunE: within(callTimeout, func(ctx context.Context, cmd *cobra.Command, args []string) error {
			if env.Remote != "" {
				return cli.Usagef("a remote router's metrics are scraped from its --metrics-listen address")
			}
			transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, "unix", endpoint.MetricsSocket(env.RunDir, args[0]))
			}}
			req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost/metrics", nil)
			if err != nil {
				return err
			}
			resp, err := transport.RoundTrip(req)
			if err != nil {
				return &cli.UnreachableError{Problem: err.Error(), Remedy: "'pillion doctor' says what to do"}
			}
			defer resp.Body.Close()
			if resp.StatusCode != http.StatusOK {
				reason, _ := io.ReadAll(resp.Body)
				return fmt.Errorf("%s: %s", resp.Status, strings.TrimSpace(string(reason)))
			}
			_, err = io.Copy(cmd.OutOrStdout(), resp.Body)
			return err
		}),
	}
}
