package daemon

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/version"
)

// settings holds the flags that every daemon has.
type settings struct {
	runDir, stateDir      string
	logLevel              slog.Level
	logFormat             string
	listen, metricsListen string
	tls                   tlsFiles
	readers, writers      Principals
	// audit logs every call that may change something. The host agent's are its
	// plugins' routine work, and are logged for debugging only.
	audit bool
}

type usageError struct{ error }

// errDone means that the flags asked only for --help or --version.
var errDone = errors.New("nothing to run")

func parseFlags(spec Spec, args []string) (settings, error) {
	s := settings{audit: spec.Remote}
	program := "pillion-" + spec.Name
	flags := pflag.NewFlagSet(program, pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.SortFlags = false
	if spec.Flags != nil {
		spec.Flags(flags)
	}
	flags.StringVar(&s.runDir, "run-dir", endpoint.RunDir, "`directory` of the sockets")
	flags.StringVar(&s.stateDir, "state-dir", endpoint.StateDir, "`directory` of what outlives a restart")
	flags.TextVar(&s.logLevel, "log-level", slog.LevelInfo, "least `level` to log: debug, info, warn or error")
	flags.StringVar(&s.logFormat, "log-format", "text", "log `format`: text or json")
	if spec.Remote {
		flags.StringVar(&s.listen, "listen", "", "also serve gNMI on this TCP `address`, with mutual TLS")
		flags.Var(&s.writers, "allow-write", "who, beside root and the daemon's user, may read and change: user:NAME, group:NAME or cert:NAME")
	}
	flags.Var(&s.readers, "allow-read", "who may only read: user:NAME, group:NAME or cert:NAME")
	flags.StringVar(&s.metricsListen, "metrics-listen", "", "serve Prometheus metrics on this TCP `address`, with mutual TLS")
	flags.StringVar(&s.tls.certFile, "tls-cert", "", "PEM `file` of the server's certificate chain")
	flags.StringVar(&s.tls.keyFile, "tls-key", "", "PEM `file` of the server's private key")
	flags.StringVar(&s.tls.caFile, "tls-ca", "", "PEM `file` of the authorities that sign clients' certificates")
	showVersion := flags.Bool("version", false, "print the version")
	showHelp := flags.BoolP("help", "h", false, "print this help")

	switch err := flags.Parse(args); {
	case err != nil:
		return s, err
	case *showHelp:
		fmt.Printf("%s\n\nUsage:\n  %s [flags]\n\nFlags:\n%s", spec.Summary, program, flags.FlagUsages())
		return s, errDone
	case *showVersion:
		fmt.Println(program, version.String())
		return s, errDone
	case flags.NArg() > 0:
		return s, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}
	if port := endpoint.Port(spec.Name); port != 0 && s.listen != "" {
		if _, _, err := net.SplitHostPort(s.listen); err != nil {
			s.listen = net.JoinHostPort(strings.Trim(s.listen, "[]"), strconv.Itoa(int(port)))
		}
	}
	return s, s.check()
}

func (s settings) check() error {
	tcp := s.listen != "" || s.metricsListen != ""
	switch {
	case s.runDir == "" || s.stateDir == "":
		return errors.New("--run-dir and --state-dir cannot be empty")
	case s.logFormat != "text" && s.logFormat != "json":
		return fmt.Errorf("--log-format is text or json, not %q", s.logFormat)
	case (tcp || s.tls != tlsFiles{}) && (s.tls.certFile == "" || s.tls.keyFile == "" || s.tls.caFile == ""):
		return errors.New("TCP needs mutual TLS: give all of --tls-cert, --tls-key and --tls-ca")
	case tcp && !s.readers.has(byCertificate) && !s.writers.has(byCertificate):
		return errors.New("no client could use TCP: name the certificates to admit, as in --allow-read cert:NAME")
	}
	return nil
}

func (s settings) logger(w io.Writer) *slog.Logger {
	opts := &slog.HandlerOptions{Level: s.logLevel}
	if s.logFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, opts))
	}
	return slog.New(slog.NewTextHandler(w, opts))
}
