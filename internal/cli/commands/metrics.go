package commands

import (
	"context"
	"errors"
	"io"
	"net"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/endpoint"
)

func metricsCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:               "metrics host|gateway|PLUGIN",
		Short:             "Print a local daemon's Prometheus metrics",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completePlugin(env, endpoint.Host, endpoint.Gateway),
		RunE: within(callTimeout, func(ctx context.Context, cmd *cobra.Command, args []string) error {
			if env.Remote != "" {
				return cli.Usagef("a remote router's metrics are scraped from its --metrics-listen address")
			}
			body, err := endpoint.Metrics(ctx, env.RunDir, args[0], nil)
			if errors.As(err, new(*net.OpError)) || errors.Is(err, context.DeadlineExceeded) {
				return &cli.UnreachableError{Problem: err.Error(), Remedy: "'pillion doctor' says what to do"}
			} else if err != nil {
				return err
			}
			defer body.Close()
			_, err = io.Copy(cmd.OutOrStdout(), body)
			return err
		}),
	}
}
