package frr

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

const runningConfig = `
key chain k
 key 3
  key-string chained
interface eth1
 ip ospf message-digest-key 7 md5 one
 ip ospf message-digest-key 8 md5 two 10.0.0.1
exit
router ospf
 redistribute static
 area 1 virtual-link 1.1.1.1 message-digest-key 1 md5 one
 graceful-restart helper enable
 no graceful-restart helper strict-lsa-checking
 graceful-restart helper supported-grace-time 60
exit
router ospf vrf red
exit
router ospf6
 graceful-restart helper enable
`

func TestConfigParsing(t *testing.T) {
	want := OSPFConfig{Secrets: [][]byte{[]byte("chained"), []byte("one"), []byte("two")}, HasInstance: true, Lines: ConfigLines{
		{Block: "interface eth1", Text: "ip ospf message-digest-key 7 md5 one"}:                        {},
		{Block: "interface eth1", Text: "ip ospf message-digest-key 8 md5 two 10.0.0.1"}:               {},
		{Block: "router ospf", Text: "area 0.0.0.1 virtual-link 1.1.1.1 message-digest-key 1 md5 one"}: {},
		{Block: "router ospf", Text: "redistribute static"}:                                            {},
	}}
	if diff := cmp.Diff(want, parseOSPFConfig([]byte(runningConfig))); diff != "" {
		t.Error(diff)
	}
}

func TestKernelExports(t *testing.T) {
	for line, want := range map[string]KernelExports{
		"": {}, " redistribute kernel route-map X": {Any: true}, " redistribute ipv4 table 5 level-2": {Any: true},
		"ipv6 import-table 5": {Any: true}, " default-information originate": {Default: true},
	} {
		var got KernelExports
		if got.add([]byte(runningConfig + line)); got != want {
			t.Errorf("%q exports %+v", line, got)
		}
	}
}

func TestHelperLines(t *testing.T) {
	have := parseInstanceLines(Ospfd, runningConfig, isHelperLine)
	if len(have) != 2 || len(have["red"]) != 0 {
		t.Fatalf("%q", have)
	}
	want := PolicyLines(Ospfd, &hostv1.OspfHelperPolicy{Routers: []uint32{0x01010101}, StrictLsaChecking: true, LongestPeriod: durationpb.New(90 * time.Second)})
	if diff := cmp.Diff([]string{
		"graceful-restart helper enable 1.1.1.1",
		"graceful-restart helper supported-grace-time 90",
		"no graceful-restart helper enable",
		"graceful-restart helper strict-lsa-checking",
	}, helperChanges(have[DefaultVRF], want)); diff != "" {
		t.Error(diff)
	}
}

// The LSA, and its checksum, are as FRR 8.4.4 printed them.
func TestLSAsEncodeToFRRsChecksum(t *testing.T) {
	var db databaseJSON
	if err := json.Unmarshal([]byte(`{"routerLinkStates":{"areas":{"0.0.0.1 [Stub]":[{"lsaAge":6,"options":"*|-|-|-|-|-|E|-","flags":2,
		"linkStateId":"3.3.3.3","advertisingRouter":"3.3.3.3","lsaSeqNumber":"80000005","routerLinks":{"link0":{"linkType":"a Transit Network",
		"designatedRouterAddress":"10.0.2.1","routerInterfaceAddress":"10.0.2.2","tos0Metric":10}}}]}}}`), &db); err != nil {
		t.Fatal(err)
	}
	lsas, err := db.appendTo(nil, "red")
	if err != nil || len(lsas) != 1 || lsas[0].Checksum != 0x9080 || lsas[0].Area != 1 {
		t.Errorf("%+v, %v", lsas, err)
	}
}

func TestStateFileKeepsWhatItDoesNotKnow(t *testing.T) {
	dir := t.TempDir()
	f, path := New("/", slog.Default()), filepath.Join(dir, "ospfd-gr.json")
	f.root = dir
	state := RestartState{VRFs: []string{"default"}, Until: time.Unix(77, 0)}
	if err := (StateFile{f, Ospfd}).Write(state); !errors.Is(err, ErrNoStateFile) {
		t.Fatalf("with no file: %v", err)
	}
	expect := func(err error, want string) {
		t.Helper()
		if got, _ := os.ReadFile(path); err != nil || string(got) != want {
			t.Errorf("%s, %v; want %s", got, err, want)
		}
	}
	if err := os.WriteFile(path, []byte(`{"x":1,"instances":{"red":{"gracePeriod":9},"default":{"gracePeriod":5}}}`), 0o640); err != nil {
		t.Fatal(err)
	}
	expect(StateFile{f, Ospfd}.Write(state), `{"instances":{"default":{"gracePeriod":5,"timestamp":77},"red":{"gracePeriod":9}},"x":1}`)
	expect(StateFile{f, Ospfd}.Clear(), `{"instances":{"red":{"gracePeriod":9}},"x":1}`)
	expect(os.Remove(path), "")
	expect(StateFile{f, Ospfd}.Write(state), `{"instances":{"default":{"timestamp":77}}}`)
	expect(os.WriteFile(path, []byte("null"), 0o640), "null")
	expect(StateFile{f, Ospfd}.Write(state), `{"instances":{"default":{"timestamp":77}}}`)

	// The trailer's sequence number never goes back.
	for _, c := range [][2]uint32{{5, 5}, {3, 5}, {6, 6}} {
		state.TrailerSequence = &c[0]
		expect(StateFile{f, Ospfd}.Write(state), fmt.Sprintf(`{"instances":{"default":{"sequence_number":%d,"timestamp":77}}}`, c[1]))
	}
}

// fakeDaemon answers vty commands from a table, a byte at a time, and refuses the rest.
func fakeDaemon(t *testing.T, answers map[string]string) *Daemon {
	t.Helper()
	dir, err := os.MkdirTemp("", "vty") // t.TempDir may be too long for a socket.
	if err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("unix", filepath.Join(dir, "ospfd.vty"))
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			for r := bufio.NewReader(conn); ; {
				command, err := r.ReadString(0)
				if err != nil {
					break
				}
				answer, known := answers[strings.TrimSuffix(command, "\x00")]
				reply := answer + "\x00\x00\x00\x00"
				if !known && command != "enable\x00" {
					reply = "% Unknown command\x00\x00\x00\x02"
				}
				for i := range len(reply) {
					_, _ = conn.Write([]byte{reply[i]})
				}
			}
			_ = conn.Close()
		}
	}()
	d, err := attach(t.Context(), Ospfd, "/", dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { d.close(); _, _ = listener.Close(), os.RemoveAll(dir) })
	return d
}

// A release whose answers differ is an error that names the command, never a
// router with no neighbours.
func TestUnknownReleaseIsAnError(t *testing.T) {
	known := map[string]string{
		"show ip ospf vrf all json":                 `{"default":{"routerId":"2.2.2.2","opaqueCapable":true}}`,
		"show thread timers":                        "  ospf_gr_grace_period_expired 00:01:00",
		"show ip ospf vrf all interface json":       `{"default":{"interfaces":{"eth1":{"ifIndex":2,"networkType":"NBMA","timerDeadSecs":4}}}}`,
		"show ip ospf vrf all neighbor json":        `{"default":{"neighbors":{"1.1.1.1":[{"ifaceName":"eth1:10.0.1.2","ifaceAddress":"10.0.1.1"}]}}}`,
		"show ip ospf vrf all neighbor detail json": `{"default":{"neighbors":{"1.1.1.1":[{"ifaceName":"eth1","ifaceAddress":"10.0.1.1","areaId":"0.0.0.0","nbrState":"Full/DR"}]}}}`,
	}
	if s, err := fakeDaemon(t, known).OSPFStatus(t.Context()); err != nil || !s.Restarting || len(s.Neighbors) != 1 {
		t.Fatalf("%+v, %v", s, err)
	}
	for command := range known {
		for _, answer := range []string{"", "[1]"} {
			changed := maps.Clone(known)
			if changed[command] = answer; answer == "" {
				delete(changed, command)
			} else if !strings.HasSuffix(command, "json") {
				continue
			}
			if _, err := fakeDaemon(t, changed).OSPFStatus(t.Context()); err == nil || !strings.Contains(err.Error(), command) {
				t.Errorf("%q answered by %q: %v", command, answer, err)
			}
		}
	}
}

func TestVtyRefusesASecondLine(t *testing.T) {
	d := fakeDaemon(t, map[string]string{"router ospf vrf a\nno router ospf": ""})
	if _, err := d.vty.run(t.Context(), RouterLine(Ospfd, "a\nno router ospf")); err == nil {
		t.Error("a line break reached the daemon")
	}
}

func FuzzAnswers(f *testing.F) {
	f.Add([]byte(runningConfig))
	f.Add([]byte(`{"networkLinkStates":{"areas":{"0.0.0.0":[{"lsaSeqNumber":"80000001","networkMask":24,"attchedRouters":{"2.2.2.2":{}}}]}}}`))
	f.Add([]byte(`{"neighbors":{"1.1.1.1":[{"ifaceName":"eth1:10.0.1.2","areaId":"0.0.0.0","nbrState":"Full"}]}}`))
	f.Fuzz(func(t *testing.T, b []byte) {
		parseOSPFConfig(b)
		for _, lines := range parseInstanceLines(Ospfd, string(b), isHelperLine) {
			if changes := helperChanges(lines, lines); len(changes) > 0 {
				t.Errorf("the same options need %q", changes)
			}
		}
		var db databaseJSON
		if json.Unmarshal(b, &db) == nil {
			_, _ = db.appendTo(nil, DefaultVRF)
		}
		var n neighborsJSON
		if json.Unmarshal(b, &n) == nil {
			_, _ = joinNeighbors(n, n, interfacesJSON{})
		}
		_, _, _ = readAPIMessage(strings.NewReader(string(b)))
	})
}

func TestAPIAddress(t *testing.T) {
	for args, want := range map[string]string{
		"ospfd -a -A 10.0.0.9": "127.0.0.1", "ospfd -a -l 0.0.0.0": "127.0.0.1", "ospfd -a -l 10.0.0.1": "10.0.0.1", "ospfd -l10.0.0.1 -a": "10.0.0.1",
		"ospfd --apiserver --apiserver_addr 10.0.0.1": "10.0.0.1", "ospfd -da --apiserver_addr=10.0.0.1": "10.0.0.1",
	} {
		if got, on := apiAddress(strings.Fields(args)); got.Addr().String() != want || !on {
			t.Errorf("%s: got %v, %v", args, got, on)
		}
	}
}
