package cli

import (
	"errors"
	"fmt"
	"io"
	"regexp"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/terminal"
)

// The exit codes, beside 0 for success.
const (
	ExitFailed      = 1 // refused, or the answer is no
	ExitUsage       = 2
	ExitUnreachable = 3
	ExitDiffers     = 4 // "config diff --exit-code" found changes
)

type exitError int

func (e exitError) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

// Exit returns the error of a command that has said all it has to, and only wants this exit code.
func Exit(code int) error { return exitError(code) }

type usageError struct{ error }

// Usagef returns the error of a command that was given bad arguments.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

var statusPrefix = regexp.MustCompile(`rpc error: code = \w+ desc = `)

// Message returns an error's text without gRPC's wrapping.
func Message(err error) string { return statusPrefix.ReplaceAllString(err.Error(), "") }

// Report prints the error of a command, which was called as path, and returns the exit code.
func Report(w io.Writer, path string, err error) int {
	if err == nil {
		return 0
	}
	if code, ok := errors.AsType[exitError](err); ok {
		return int(code)
	}
	fmt.Fprintln(w, "pillion:", statusPrefix.ReplaceAllString(terminal.Error(err), ""))
	switch {
	case errors.As(err, new(usageError)):
		fmt.Fprintf(w, "Run '%s --help' for its usage.\n", path)
		return ExitUsage
	case status.Code(err) == codes.Unavailable, status.Code(err) == codes.DeadlineExceeded:
		return ExitUnreachable
	}
	return ExitFailed
}
