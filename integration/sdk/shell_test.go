//go:build integration

package sdk_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// terminal starts a shell on a pseudo-terminal, and returns its keyboard.
func (r router) terminal(shell ...string) io.Writer {
	check := func(err error) {
		if err != nil {
			r.t.Fatal(err)
		}
	}
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	check(err)
	check(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	check(unix.IoctlSetWinsize(int(master.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: 50, Col: 200}))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	check(err)
	slave, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	check(err)
	defer slave.Close()
	cmd := r.command(shell[0], shell[1:]...)
	cmd.Env = append(cmd.Env, "PATH="+bin+":"+os.Getenv("PATH"), "HOME="+r.dir, "TERM=vt100")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = slave, slave, slave
	cmd.SysProcAttr.Setsid, cmd.SysProcAttr.Setctty = true, true
	check(cmd.Start())
	screen := new(daemontest.Log)
	go func() { _, _ = io.Copy(screen, master) }()
	r.t.Cleanup(func() {
		_, _, _ = cmd.Process.Kill(), cmd.Wait(), master.Close()
		if r.t.Failed() {
			r.t.Logf("the screen:\n%q", screen)
		}
	})
	return master
}

func TestTabCompletesInRealShells(t *testing.T) {
	const peer, target = "/fspc/peers/peer[address=2001:db8::1]/", "/reach/targets/target[name=my web]/"
	for setup, shell := range map[string][]string{
		"source <(pillion completion bash)":                                             {"bash", "--norc", "-i"},
		"bindkey -e; autoload compinit; compinit -uD; source <(pillion completion zsh)": {"zsh", "-f", "-i"},
		"pillion completion fish | source":                                              {"fish", "--no-config", "-i"},
	} {
		t.Run(shell[0], func(t *testing.T) {
			r := newRouter(t)
			r.start("reach")
			r.start("fspc")
			r.start("cmcast")
			r.run(0, r.pillion("set", peer+"config/domain", "as65002", target+"config", `{"address":"127.0.0.1","port":1}`,
				"/fspc/trees/tree[name=video]/config", `{"source":"10.0.0.1","leaves":["10.0.0.2"]}`, "/cmcast/vrfs/vrf[name=blue]/config/name", "blue"))
			keyboard := r.terminal(shell...)
			fmt.Fprintln(keyboard, setup)
			// Each line has its command replaced, once it is complete, by one that records the words.
			const record = "\x01printf '%%s|' >out%d \x05\r"
			cases := [][2]string{
				{"get /fspc/peers/peer[address=\t", "get|" + peer},
				{"get /fspc/peers/peer[address=2001:d\tconfig/dom\t", "get|" + peer + "config/domain"},
				{"get /reach/targets/t\tconfig/po\t", "get|" + target + "config/port"},
				{"get /reach --type=op\t", "get|/reach|--type=operational"},
				{"set /reach/config/enabled t\t", "set|/reach/config/enabled|true"},
				{"config show re\t", "config|show|reach"},
				{"config apply reach.config.j\t", "config|apply|reach.config.json"},
				{"metrics ho\t", "metrics|host"},
				{"help doc\t", "help|doctor"},
				{"fspc reoptimise v\t", "fspc|reoptimise|video"},
				{"fspc adopt v\t", "fspc|adopt|video"},
				{"fspc compute --exclude-domain a\t", "fspc|compute|--exclude-domain|as65002"},
				{"cmcast peers --vrf b\t", "cmcast|peers|--vrf|blue"},
			}
			if shell[0] == "bash" {
				cases = append(cases, [2]string{"get '/fspc/peers/peer[address=\t", "get|" + peer})
			}
			for i, c := range cases {
				if shell[0] == "zsh" { // where a bare bracket opens a subscript
					c[0] = strings.ReplaceAll(c[0], "[", `\[`)
				}
				fmt.Fprintf(keyboard, "pillion %s"+record, c[0], i)
				var got []byte
				daemontest.Eventually(t, fmt.Sprintf("the shell to run %q", c[0]), func() bool {
					got, _ = os.ReadFile(filepath.Join(r.dir, fmt.Sprint("out", i)))
					return len(got) > 0
				})
				if want := "pillion|" + c[1] + "|"; string(got) != want {
					t.Errorf("%q became %s, want %s", strings.ReplaceAll(c[0], "\t", "<Tab>"), got, want)
				}
			}
		})
	}
}
