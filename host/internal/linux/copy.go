package linux

import (
	"os"
	"os/exec"
	"os/signal"
	"syscall"
)

// StartCopy runs this program again under a name, in a session of its own, with file as its descriptor 3.
func StartCopy(name string, file *os.File, args ...string) error {
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: append([]string{name}, args...),
		ExtraFiles:  []*os.File{file},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() { _ = cmd.Wait() }()
	return nil
}

// BecomeCopy begins the main of such a copy. What stops the agent must not stop the process that outlasts it.
func BecomeCopy(name string) {
	_ = os.WriteFile("/proc/self/comm", []byte(name), 0)
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
}
