// Package guest runs a lab program inside QEMU, for machines whose kernel
// cannot route multicast. The guest is Debian's kernel and FRR in an
// initramfs. It has no network device and no disk, sees none of the machine's
// files, and needs neither root nor KVM. Demos and tests call Run, which blocks
// until the guest ends. The first call also downloads and builds the image.
package guest

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

const (
	// modeVariable is "inside" in the guest. A user may set it to "always".
	modeVariable = "PILLION_GUEST"
	qemu         = "qemu-system-x86_64"
	// binDir is where the guest finds the programs.
	binDir = "/opt/pillion"
	// virtualTime has the guest's clock count instructions, a nanosecond each,
	// and skip idle time. So no timer in the guest can be made to fire by the
	// slowness of emulation or by load on this machine.
	virtualTime = "shift=0,sleep=off"
	// kernelOptions suit emulation. QEMU keeps translated code by its address,
	// so without norandmaps it would translate the libraries anew for each process.
	kernelOptions = "console=ttyS0 quiet panic=-1 norandmaps mitigations=off no_timer_check tsc=reliable cryptomgr.notests init_on_alloc=0"
)

// Inside reports whether this process runs in a guest, whose kernel and clock are the lab's own.
func Inside() bool { return os.Getenv(modeVariable) == "inside" }

// Needed says why the multicast lab cannot run right here, or returns "".
func Needed(ctx context.Context) string {
	switch os.Getenv(modeVariable) {
	case "inside":
		return ""
	case "always":
		return modeVariable + " is set"
	}
	for _, need := range [][2]string{
		{"/proc/net/ip_mr_vif", "this kernel cannot route multicast"},
		{"/proc/net/ip6_mr_vif", "this kernel cannot route IPv6 multicast"},
		{"/usr/lib/frr/pim6d", "this machine has no FRR with pim6d"},
	} {
		if _, err := os.Stat(need[0]); err != nil {
			return need[1]
		}
	}
	if os.Geteuid() != 0 {
		return "this is not run by root"
	}
	probe := exec.CommandContext(ctx, "sh", "-ec",
		"ip link add v type vrf table 9; ip link add x type vxlan id 9 dstport 4789; ip mrule show; ip -6 mrule show")
	probe.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if probe.Run() != nil {
		return "this kernel lacks VRFs, VXLAN or per-VRF multicast routing"
	}
	return ""
}

// A Command is a program to run in a guest.
type Command struct {
	// Program is a static executable, or a script, on this machine.
	Program string
	Args    []string
	// Beside lists more files. They and Program share one directory in the guest.
	Beside []string
	// Packages lists Debian packages to add to the guest's own.
	Packages []string
	// MemoryMiB is 2048 unless set. It must hold all the files twice.
	MemoryMiB int
	// Stderr also gets progress messages while the guest is first built.
	Stdout, Stderr io.Writer
}

// Run boots a guest, runs c in it and returns c's exit status. The guest ends
// with ctx, and with this process however that dies.
func Run(ctx context.Context, c Command) (int, error) {
	if runtime.GOARCH != "amd64" {
		return 0, fmt.Errorf("the guest is amd64 only, and this is %s: use a kernel that routes multicast and FRR with pim6d", runtime.GOARCH)
	}
	if err := installQEMU(ctx, c.Stderr); err != nil {
		return 0, err
	}
	img, err := findImage(ctx, cmp.Or(os.Getenv("PILLION_GUEST_SUITE"), "trixie"), slices.Concat(packages, c.Packages), c.Stderr)
	if err != nil {
		return 0, fmt.Errorf("build the guest: %w", err)
	}
	initrd, err := img.initrd(c)
	if err != nil {
		return 0, fmt.Errorf("pack the guest: %w", err)
	}
	defer initrd.Close()

	var console, status bytes.Buffer
	if err := boot(ctx, img.kernel(), initrd, cmp.Or(c.MemoryMiB, 2048), &console, c.Stdout, c.Stderr, &status); err != nil {
		return 0, err
	}
	code, err := strconv.Atoi(strings.TrimSpace(status.String()))
	if err != nil {
		return 0, fmt.Errorf("the guest ended before %s did; its console:\n%s", filepath.Base(c.Program), &console)
	}
	return code, nil
}

// boot runs QEMU to its end, with one serial port for each writer.
func boot(ctx context.Context, kernel string, initrd *os.File, memoryMiB int, ports ...io.Writer) error {
	cmd := exec.CommandContext(ctx, qemu,
		"-accel", "tcg", "-icount", virtualTime, "-smp", "1", "-m", strconv.Itoa(memoryMiB), "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot",
		"-kernel", kernel, "-initrd", "/proc/self/fd/3",
		"-append", kernelOptions)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	cmd.ExtraFiles = []*os.File{initrd}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}

	copied := make(chan error, len(ports))
	for _, port := range ports {
		r, w, err := os.Pipe()
		if err != nil {
			return err
		}
		defer w.Close()
		cmd.Args = append(cmd.Args, "-serial", fmt.Sprintf("file:/proc/self/fd/%d", 3+len(cmd.ExtraFiles)))
		cmd.ExtraFiles = append(cmd.ExtraFiles, w)
		go func() {
			_, err := io.Copy(port, r)
			copied <- errors.Join(err, r.Close())
		}()
	}

	// The parent-death signal follows the thread that started the child.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := cmd.Run()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", qemu, cmp.Or(ctx.Err(), err), &stderr)
	}
	for _, w := range cmd.ExtraFiles[1:] {
		err = errors.Join(err, w.Close(), <-copied)
	}
	return err
}

// initScript returns process 1 of the guest. Its serial ports are, in order,
// the console, c's two outputs and c's exit status.
func initScript(c Command) string {
	argv := []string{binDir + "/" + filepath.Base(c.Program)}
	// go test names a file of this machine, which the guest does not have.
	argv = slices.DeleteFunc(append(argv, c.Args...), func(a string) bool { return strings.HasPrefix(a, "-test.testlogfile") })
	for i, a := range argv {
		argv[i] = "'" + strings.ReplaceAll(a, "'", `'\''`) + "'"
	}
	return `#!/bin/sh -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/tmp ` + modeVariable + `=inside PILLION_BIN=` + binDir + `
mount -t devtmpfs dev /dev
exec </dev/null >/dev/ttyS0 2>&1
mount -t proc proc /proc
mount -t sysfs sys /sys
ln -s /proc/self/fd /dev/fd
for module in /modules/*; do insmod "$module"; done
ip link set lo up
for port in 1 2 3; do stty -F /dev/ttyS$port raw clocal; done
status=0
` + strings.Join(argv, " ") + ` >/dev/ttyS1 2>/dev/ttyS2 || status=$?
echo $status >/dev/ttyS3
for port in 1 2 3; do stty -F /dev/ttyS$port raw; done # waits for the output to drain
echo b >/proc/sysrq-trigger
`
}

func installQEMU(ctx context.Context, progress io.Writer) error {
	if _, err := exec.LookPath(qemu); err == nil {
		return nil
	}
	const install = "apt-get install --no-install-recommends qemu-system-x86"
	if os.Geteuid() != 0 {
		return fmt.Errorf("the lab needs QEMU: run `sudo %s`", install)
	}
	fmt.Fprintln(progress, "pillion: installing the Debian package qemu-system-x86")
	if _, err := output(ctx, "", "sh", "-ec", "apt-get -qq update; DEBIAN_FRONTEND=noninteractive "+install+" -qq -y"); err != nil {
		return fmt.Errorf("the lab needs QEMU, and could not install it: %w", err)
	}
	return nil
}

// output runs a command in dir and returns what it printed.
func output(ctx context.Context, dir, name string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", cmd, err, &stderr)
	}
	return string(out), nil
}
