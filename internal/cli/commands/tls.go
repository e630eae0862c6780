package commands

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/authority"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/terminal"
)

func tlsCommand(env *cli.Env) *cobra.Command {
	var routers, clients []string
	var days int
	create := &cobra.Command{
		Use:   "init DIR",
		Short: "Make an authority, and certificates for routers and their clients",
		Long: `Make an authority in DIR, and certificates for routers and their clients. If DIR
has an authority already, that one signs them. No file is ever overwritten.`,
		Example: "  pillion tls init pki --router r1.example.net,192.0.2.1 --client noc --client telegraf",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var subjects []authority.Subject
			for _, names := range routers {
				subjects = append(subjects, authority.Subject{Names: strings.Split(names, ","), Server: true})
			}
			for _, name := range clients {
				subjects = append(subjects, authority.Subject{Names: []string{name}})
			}
			if subjects == nil {
				return cli.Usagef("give at least one --router or --client")
			} else if days < 1 || days > 3650 {
				return cli.Usagef("--days is 1 to 3650")
			}
			files, err := authority.Issue(args[0], subjects, time.Duration(days)*24*time.Hour)
			if err != nil {
				return err
			} else if env.JSON {
				return cli.PrintJSON(cmd.OutOrStdout(), map[string][]string{"files": files})
			}
			return printNextSteps(cmd, args[0], files, subjects)
		},
	}
	create.Flags().StringArrayVar(&routers, "router", nil, "a router's host names and addresses, as `NAME[,NAME]...`; may be repeated")
	create.Flags().StringSliceVar(&clients, "client", nil, "a client's `name`, as in --allow-write cert:NAME; may be repeated")
	create.Flags().IntVar(&days, "days", 730, "how long the routers' and clients' certificates are valid")
	cmd := &cobra.Command{Use: "tls", Short: "Make the certificates for remote access"}
	cmd.AddCommand(create)
	return cmd
}

func printNextSteps(cmd *cobra.Command, dir string, files []string, subjects []authority.Subject) error {
	flags := func(dir string, s authority.Subject) string {
		word := func(name string) string { return terminal.Word(filepath.Join(dir, name)) }
		return fmt.Sprintf("--tls-cert %s --tls-key %s --tls-ca %s", word(s.File()+".pem"), word(s.File()+".key"), word("ca.pem"))
	}
	var router, client string
	for _, s := range subjects {
		if s.Server {
			router = cmp.Or(router, s.Names[0])
		} else {
			client = cmp.Or(client, s.Names[0])
		}
	}
	out := cli.NewTable(cmd.OutOrStdout())
	for _, file := range files {
		out.Row("Wrote " + file)
	}
	for _, s := range subjects {
		if s.Server {
			out.Row("").Row(fmt.Sprintf("Copy %s.pem, %[1]s.key and ca.pem to the router, and there run:", s.File()))
			out.Row("  pillion-gateway --listen :: " + flags("", s) + " --allow-write cert:" + cmp.Or(client, "CLIENT"))
		} else {
			host := cmp.Or(router, "ROUTER")
			if strings.Contains(host, ":") {
				host = "[" + host + "]"
			}
			out.Row("").Row("As " + s.Names[0] + ":")
			out.Row(fmt.Sprintf("  pillion --remote %s %s status", terminal.Word(fmt.Sprint(host, ":", endpoint.GatewayPort)), flags(dir, s)))
		}
	}
	return out.Flush()
}
