package lab

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strconv"
	"syscall"
	"time"
)

const nodePath = "PATH=/run/lab/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// initScript is process 1 of a node. It hides the machine's FRR and Pillion
// files, prints its ID as this process sees it, then waits for its standard input to close, reaping orphans meanwhile.
// It starts in the directory of Pillion's binaries, which a mount may hide.
const initScript = `
root=${1%/}
read -r pid _ </proc/self/stat
mount --make-rprivate /
if [ -n "$root" ]; then
	mount --bind "$root" "$root"
	mount --rbind /dev "$root/dev"
fi
mount -t proc proc "$root/proc"
mount -t sysfs sysfs "$root/sys" 2>/dev/null || true
for dir in /run /var/lib /etc/frr; do
	if [ -d "$root$dir" ]; then mount -n -t tmpfs -o mode=755 lab "$root$dir"; fi
done
for dir in /var/tmp /var/log; do mount -n -t tmpfs -o mode=1777 lab "$root$dir"; done
mkdir -p "$root/run/lab/bin"
mount -n --no-canonicalize --bind . "$root/run/lab/bin"
exec chroot "${root:-/}" bash -c "echo $pid; read -r _ || true"
`

// A namespaceNode is a set of anonymous network, mount and PID namespaces. The
// kernel destroys them, with every process and link inside, when their first
// process ends, and that ends when this process does, however it dies. So an
// interrupted lab leaves nothing.
type namespaceNode struct {
	init  *exec.Cmd
	stdin io.Closer
	pid   int
}

// startNode starts initScript in new namespaces, through a wrapper command if there is one.
func startNode(spec NodeSpec, namespaces uintptr, wrapper ...string) (*namespaceNode, error) {
	binDir, err := BinDir()
	if err != nil {
		return nil, err
	}
	argv := slices.Concat(wrapper, []string{"bash", "-ec", initScript, "init", cmp.Or(spec.Root, "/")})
	var stderr bytes.Buffer
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir, cmd.Env, cmd.Stderr = binDir, []string{nodePath}, &stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: namespaces, Setsid: true}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("create namespaces for %s: %w", spec.Name, err)
	}
	n := &namespaceNode{init: cmd, stdin: stdin}
	if _, err := fmt.Fscanln(stdout, &n.pid); err != nil {
		n.close()
		return nil, fmt.Errorf("prepare the file system of %s: %s", spec.Name, &stderr)
	}
	return n, nil
}

// StartContainer runs spec's FRR in new mount and PID namespaces that share the
// machine's network, as a container of SONiC's does. stop kills all of it.
func (m *Machine) StartContainer(ctx context.Context, spec NodeSpec) (_ *Machine, stop func(), _ error) {
	n, err := startNode(spec, 0, "nsenter", "--target", strconv.Itoa(m.PID()), "--net", "--pid", "unshare", "--mount", "--pid", "--fork")
	if err != nil {
		return nil, nil, err
	}
	container := &Machine{Node: n, Spec: spec}
	if err := container.bootFRR(ctx); err != nil {
		n.close()
		return nil, nil, err
	}
	return container, n.close, nil
}

func (n *namespaceNode) PID() int { return n.pid }

func (n *namespaceNode) Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	return enter(ctx, n.PID(), name, args...)
}

// enter returns a command that runs in the namespaces of a process.
func enter(ctx context.Context, pid int, name string, args ...string) *exec.Cmd {
	argv := []string{"--target", strconv.Itoa(pid), "--net", "--mount", "--pid", "--root", "--wd", "--", name}
	cmd := exec.CommandContext(ctx, "nsenter", append(argv, args...)...)
	cmd.Env = []string{nodePath, "HOME=/run/lab"}
	// nsenter forks, so cancellation must reach its child too.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

func (n *namespaceNode) close() {
	_ = n.stdin.Close()
	_ = n.init.Wait()
}

// connect lays a veth pair straight between two nodes, so that neither end is
// ever in the machine's own namespace.
func connect(ctx context.Context, l Link, a, b Node) error {
	out, err := exec.CommandContext(ctx, "ip", "link", "add",
		"name", l.A.Interface, "netns", strconv.Itoa(a.PID()), "type", "veth", "peer",
		"name", l.B.Interface, "netns", strconv.Itoa(b.PID())).CombinedOutput()
	if err != nil {
		return fmt.Errorf("link %s:%s to %s:%s: %w: %s", l.A.Node, l.A.Interface, l.B.Node, l.B.Interface, err, out)
	}
	return nil
}
