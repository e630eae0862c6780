package cli

import (
	"io"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
)

// A Call is one run of a command that uses a plugin's own gRPC service.
type Call[Client any] struct {
	*cobra.Command
	Client Client
	// Operands are the command's arguments, less its flags.
	Operands []string
	JSON     bool
	Out      io.Writer
}

// Calling returns the RunE of such a command. newClient is the generated constructor.
func Calling[Client any](env *Env, plugin string, newClient func(grpc.ClientConnInterface) Client, run func(Call[Client]) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		conn, err := env.Dial(plugin)
		if err != nil {
			return err
		}
		return run(Call[Client]{cmd, newClient(conn), args, env.JSON, cmd.OutOrStdout()})
	}
}
