// Package commands is the pillion program: the commands that serve every plugin,
// with each plugin's own beside them. cmd/pillion calls [Main]. A command runs on
// that goroutine, and blocks on the daemons until its timeout or a signal.
package commands

import (
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/version"
)

const (
	// callTimeout bounds a command that reads or changes data.
	callTimeout = 2 * time.Minute
	// probeTimeout bounds the wait for a daemon that may be hung.
	probeTimeout = 10 * time.Second
)

// Plugin is a plugin's own commands. Either may be nil.
type Plugin struct {
	// Command becomes "pillion NAME".
	Command func(*cli.Env) *cobra.Command
	// Demo becomes "pillion demo NAME".
	Demo func(*cli.Env) *cobra.Command
}

// Main runs the program and exits. SIGINT, SIGTERM and SIGHUP end the command's context, so that it can clean up.
func Main(plugins ...Plugin) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	context.AfterFunc(ctx, stop) // a second signal kills it
	os.Exit(Run(ctx, os.Args[1:], os.Stdout, os.Stderr, plugins...))
}

// Run runs the program and returns its exit code.
func Run(ctx context.Context, args []string, stdout, stderr io.Writer, plugins ...Plugin) int {
	if len(args) == 3 && args[0] == bashRequest {
		completeForBash(ctx, args[1], args[2], stdout, plugins)
		return 0
	}
	env := new(cli.Env)
	defer env.Close()
	root := &cobra.Command{
		Use:           "pillion",
		Short:         "Manage Pillion's plugins, on this router or a remote one",
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.InitDefaultVersionFlag() // or cobra takes the next word for its value
	root.SetVersionTemplate("pillion {{.Version}}\n")
	env.AddFlags(root.PersistentFlags())

	demo := &cobra.Command{Use: "demo", Short: "Show a plugin at work, in a lab of its own"}
	root.AddCommand(statusCommand(env), doctorCommand(env), configCommand(env), metricsCommand(env),
		getCommand(env), setCommand(env), deleteCommand(env), watchCommand(env), tlsCommand(env), demo)
	for _, p := range plugins {
		if p.Command != nil {
			root.AddCommand(p.Command(env))
		}
		if p.Demo != nil {
			demo.AddCommand(p.Demo(env))
		}
	}
	root.SetArgs(append([]string{}, args...)) // nil would mean os.Args
	root.SetOut(stdout)
	root.SetErr(stderr)
	addBuiltins(root)
	started := false
	trackStart(root, &started)
	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err != nil && !started:
		err = cli.Usagef("%w", err)
	case ctx.Err() != nil && (errors.Is(err, context.Canceled) || status.Code(err) == codes.Canceled):
		err = errors.New("interrupted")
	}
	return cli.Report(stderr, cmd.CommandPath(), err)
}

// trackStart has each command note that it began, since an error before that is
// one of usage. It also makes a mistyped subcommand an error, where cobra would
// print the help and exit 0, and has the shell offer files only where they fit.
func trackStart(cmd *cobra.Command, started *bool) {
	for _, sub := range cmd.Commands() {
		trackStart(sub, started)
	}
	if cmd.ValidArgsFunction == nil && !strings.Contains(cmd.Use, " FILE") && !strings.Contains(cmd.Use, " DIR") {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	} else if cmd.Run == nil {
		cmd.Args = cobra.ArbitraryArgs
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			return unknownCommand(cmd, args[0])
		}
	}
}

// within returns a RunE function that gives run a context with a timeout.
func within(timeout time.Duration, run func(ctx context.Context, cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
		defer cancel()
		return run(ctx, cmd, args)
	}
}

// readUnlessDone reads a file, but gives up when ctx ends: standard input may be a person who presses Ctrl-C.
func readUnlessDone[T any](ctx context.Context, read func(path string) (T, error), path string) (T, error) {
	var content, zero T
	done := make(chan error, 1)
	go func() {
		var err error
		content, err = read(path)
		done <- err
	}()
	select {
	case err := <-done:
		return content, err
	case <-ctx.Done():
		return zero, ctx.Err()
	}
}
