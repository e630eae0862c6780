package ospfrestart

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

// A Command restarts the routing daemons.
type Command struct {
	// Line is for the shell, or empty if there is no command. FRR_PATHSPACE has
	// the name of FRR's instance, as FRR's own scripts expect.
	Line string
	// Timeout is 0 for no limit.
	Timeout time.Duration
}

// NoCommand describes the lack of a restart command.
func NoCommand() *hostv1.Finding {
	return &hostv1.Finding{
		Ability:  hostv1.Ability_ABILITY_RESTART_COMMAND,
		Problem:  "pillion-host has no command to restart FRR with",
		Remedy:   "start it with --restart-command, or run `pillion ospfgr prepare` and restart FRR yourself",
		Optional: true,
	}
}

// RunRestartCommand implements hostv1.OspfRestartServiceServer.
func (s *Server) RunRestartCommand(ctx context.Context, _ *hostv1.RunRestartCommandRequest) (*hostv1.RunRestartCommandResponse, error) {
	if s.Command.Line == "" {
		return nil, status.Error(codes.FailedPrecondition, NoCommand().GetProblem())
	}
	if !s.commandRuns.TryLock() {
		return nil, status.Error(codes.FailedPrecondition, "the restart command is still running")
	}
	done := make(chan error, 1)
	go func() {
		err := s.runCommand()
		s.commandRuns.Unlock()
		done <- err
	}()
	select {
	case <-ctx.Done():
		return nil, status.FromContextError(ctx.Err()).Err()
	case err := <-done:
		return &hostv1.RunRestartCommandResponse{}, err
	}
}

// runCommand lets the command outlive the agent: half a restart is the worst outcome.
func (s *Server) runCommand() error {
	// Not a pipe, which would kill the command when the agent died, and which
	// the daemons that it starts would hold open.
	fd, err := unix.MemfdCreate("restart-output", unix.MFD_CLOEXEC)
	if err != nil {
		return failed(err)
	}
	output := os.NewFile(uintptr(fd), "restart-output")
	defer output.Close()

	s.Log.Info("running the restart command", "command", s.Command.Line)
	cmd := exec.Command("/bin/sh", "-c", s.Command.Line)
	cmd.Env = append(os.Environ(), "FRR_PATHSPACE="+s.FRR.Pathspace())
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = output, output, &syscall.SysProcAttr{Setsid: true}
	if err = cmd.Start(); err == nil {
		err = s.await(cmd)
	}
	if err == nil {
		return nil
	}
	const tail = 2000
	size, _ := output.Seek(0, io.SeekCurrent)
	text, _ := io.ReadAll(io.NewSectionReader(output, max(size-tail, 0), tail))
	return status.Errorf(codes.Aborted, "the restart command failed (%v): %s", err, strings.ToValidUTF8(strings.TrimSpace(string(text)), "?"))
}

// await waits for the command. One that takes too long is killed with its
// children, unless a routing daemon is among them.
func (s *Server) await(cmd *exec.Cmd) error {
	var timeout <-chan time.Time
	if s.Command.Timeout > 0 {
		timeout = time.After(s.Command.Timeout)
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	select {
	case err := <-ended:
		return err
	case <-timeout:
	}
	fate := "killed"
	if s.FRR.InProcessGroup(cmd.Process.Pid) {
		fate = "left running, as an FRR daemon is part of it"
	} else if err := syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL); err != nil {
		fate = "not killed: " + err.Error()
	}
	return fmt.Errorf("it ran for longer than the --restart-timeout of %v, and was %s", s.Command.Timeout, fate)
}
