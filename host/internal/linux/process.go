// Package linux holds the kernel mechanisms behind the OSPF, BFD and FIB services:
// process watching, the capture, filtering and injection of packets, and routes. Each object
// has one owner among those services, and its methods block on the kernel. [Routes.Watch],
// [OSPFFilter.Divert], [OpenOSPFFence] and [OpenBFDWire] start a goroutine.
package linux

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A Process is a handle on one process, safe from the reuse of its ID.
type Process struct {
	PID int
	// Run tells this process from any other of this boot, and is never 0.
	Run uint64

	pidfd, stat *os.File
}

// OpenProcess returns a handle on a running process.
func OpenProcess(pid int) (*Process, error) {
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return nil, fmt.Errorf("watch process %d: %w", pid, err)
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	p := &Process{PID: pid, pidfd: os.NewFile(uintptr(fd), "pidfd")}
	if p.stat, err = os.Open(fmt.Sprintf("/proc/%d/stat", pid)); err != nil {
		return nil, errors.Join(err, p.pidfd.Close())
	}
	const startTimeField, pidBits = 22, 22
	started, ok := p.statField(startTimeField)
	if !ok || p.Exiting() {
		p.Close()
		return nil, fmt.Errorf("process %d has ended", pid)
	}
	p.Run = started<<pidBits | uint64(pid)
	return p, nil
}

// statField returns a numeric field, counted as in proc_pid_stat(5).
func (p *Process) statField(n int) (uint64, bool) {
	var buf [1024]byte
	size, _ := p.stat.ReadAt(buf[:], 0)
	// The name, field 2, may hold spaces and brackets.
	fields := bytes.Fields(buf[bytes.LastIndexByte(buf[:size], ')')+1 : size])
	if len(fields) <= n-3 {
		return 0, false
	}
	v, err := strconv.ParseUint(string(fields[n-3]), 10, 64)
	return v, err == nil
}

// Exiting reports whether the process has ended or begun to. The kernel marks
// that before it closes the process's sockets, so whatever a peer does on
// losing its connection happens after Exiting turns true. Wait has no such order.
func (p *Process) Exiting() bool {
	const flagsField, pfExiting = 9, 0x4
	flags, ok := p.statField(flagsField)
	return !ok || flags&pfExiting != 0
}

// Wait returns nil when the process has ended, or an error when ctx has.
func (p *Process) Wait(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _ = p.pidfd.SetReadDeadline(time.Now()) })()
	raw, err := p.pidfd.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Read(func(fd uintptr) bool {
		for {
			n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
			if !errors.Is(err, unix.EINTR) {
				return n > 0
			}
		}
	})
}

// Arguments returns the process's command line.
func (p *Process) Arguments() []string {
	b, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", p.PID))
	return strings.Split(strings.TrimSuffix(string(b), "\x00"), "\x00")
}

// InOtherNetwork reports whether the process is known to be in another network
// namespace. Each has its own files in /proc/net, which unlike /proc/PID/ns take
// no privilege to look at.
func (p *Process) InOtherNetwork() bool {
	own, errOwn := os.Stat("/proc/self/net/dev")
	its, errIts := os.Stat(fmt.Sprintf("/proc/%d/net/dev", p.PID))
	return errOwn == nil && errIts == nil && !os.SameFile(own, its)
}

// Close releases the handle.
func (p *Process) Close() {
	_, _ = p.pidfd.Close(), p.stat.Close()
}

// FindRoot returns a path to the root directory of a process of that name in
// this network namespace, such as one in a container with the host's network.
func FindRoot(name string) (string, bool) {
	own, err := os.Readlink("/proc/self/ns/net")
	if err != nil {
		return "", false
	}
	entries, _ := os.ReadDir("/proc")
	for _, e := range entries {
		if c := e.Name()[0]; c < '0' || c > '9' {
			continue
		}
		dir := "/proc/" + e.Name()
		if comm, _ := os.ReadFile(dir + "/comm"); string(comm) != name+"\n" {
			continue
		}
		if ns, _ := os.Readlink(dir + "/ns/net"); ns == own {
			return dir + "/root", true
		}
	}
	return "", false
}

// BootID returns a string that differs for each boot of the machine.
func BootID() (string, error) {
	b, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(b)), err
}

// HasCapability reports whether this process holds a capability.
func HasCapability(capability uint) bool {
	var data [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0])
	return err == nil && data[capability/32].Effective&(1<<(capability%32)) != 0
}
