package lab

import (
	"context"
	"crypto/rand"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// A Container is a Node in Docker.
type Container struct {
	Name string
	pid  int
}

// RunContainer starts a container of its own name; args are as for `docker run`.
// It is removed when remove is called, or when this process ends.
func RunContainer(ctx context.Context, args ...string) (_ *Container, remove func(), _ error) {
	name := uniqueName()
	remove, err := atExit(nil, "docker rm --force --volumes "+name)
	if err != nil {
		return nil, nil, err
	}
	var c *Container
	if _, err = Docker(ctx, slices.Concat([]string{"run", "--detach", "--pull", "never", "--name", name}, args)...); err == nil {
		c, err = findContainer(ctx, name)
	}
	if err != nil {
		remove()
		return nil, nil, err
	}
	return c, remove, nil
}

func findContainer(ctx context.Context, name string) (*Container, error) {
	out, err := Docker(ctx, "inspect", "--format", "{{.State.Pid}}", name)
	if err != nil {
		return nil, err
	}
	c := &Container{Name: name}
	c.pid, _ = strconv.Atoi(strings.TrimSpace(out))
	if c.pid == 0 {
		return nil, fmt.Errorf("the container %s has ended:\n%s", name, c.Output(ctx))
	}
	return c, nil
}

// Start starts a container that has ended.
func (c *Container) Start(ctx context.Context) error {
	if _, err := Docker(ctx, "start", c.Name); err != nil {
		return err
	}
	started, err := findContainer(ctx, c.Name)
	if err == nil {
		*c = *started
	}
	return err
}

// PID implements Node.
func (c *Container) PID() int { return c.pid }

// Command implements Node. A cancelled command runs on until the container ends.
func (c *Container) Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "docker", slices.Concat([]string{"exec", c.Name, name}, args)...)
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

// Output returns what the container's first process has printed, even after ctx has ended.
func (c *Container) Output(ctx context.Context) string {
	out, _ := Docker(context.WithoutCancel(ctx), "logs", "--tail", "60", c.Name)
	return out
}

// Docker runs the docker command, and returns both its outputs.
func Docker(ctx context.Context, args ...string) (string, error) {
	out, err := exec.CommandContext(ctx, "docker", args...).CombinedOutput()
	if err != nil {
		return string(out), fmt.Errorf("docker %s: %w: %s", strings.Join(args, " "), err, out)
	}
	return string(out), nil
}

// uniqueName names a container or a lab, so that removing it removes nobody else's.
func uniqueName() string { return "pillion-" + strings.ToLower(rand.Text()[:8]) }

// atExit has a script run when the returned function is called, or else when
// this process ends, however it dies. Containers, unlike namespaces, would stay.
func atExit(env []string, script string, args ...string) (runNow func(), _ error) {
	cmd := exec.Command("sh", slices.Concat([]string{"-c", "read -r _; " + script, "sh"}, args)...)
	cmd.Env, cmd.SysProcAttr = env, &syscall.SysProcAttr{Setsid: true}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return func() {
		_ = stdin.Close()
		_ = cmd.Wait()
	}, nil
}
