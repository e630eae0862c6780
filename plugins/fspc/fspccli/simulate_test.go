package fspccli

import (
	"encoding/json"
	"encoding/xml"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/cli/commands"
)

var cases = flag.String("cases", "testdata", "a directory of network files whose requests have expected costs")

func pillion(t *testing.T, args ...string) (stdout, stderr string, code int) {
	var out, errs strings.Builder
	code = commands.Run(t.Context(), args, &out, &errs, commands.Plugin{Command: Command, Demo: Demo})
	return out.String(), errs.String(), code
}

// caseFile reads a network file without package network.
type caseFile struct {
	Links []struct {
		A, B      string
		AB        uint64 `json:"te_metric_ab"`
		BA        uint64 `json:"te_metric_ba"`
		Bandwidth uint64 `json:"bandwidth_bps"`
		Groups    uint32 `json:"admin_groups"`
	}
	Requests []struct {
		Source    string
		Bandwidth uint64 `json:"bandwidth_bps"`
		Exclude   uint32 `json:"exclude_any"`
		Expect    map[string]*uint64
	}
}

// check says how a line of --json fails to answer request i.
func (c caseFile) check(i int, line string) error {
	var got struct {
		Costs map[string]*uint64
		Tree  []struct {
			From, To string
			Link     int
		}
		Messages, Bytes, Seconds float64
	}
	r := c.Requests[i]
	if err := json.Unmarshal([]byte(line), &got); err != nil || !reflect.DeepEqual(got.Costs, r.Expect) || got.Tree == nil {
		return errors.Join(errors.New("wrong costs, or no tree"), err)
	}
	if got.Messages < 2 || got.Bytes < 4*got.Messages || got.Seconds <= 0 {
		return errors.New("no traffic or time was measured")
	}
	walked := map[string]*uint64{r.Source: new(uint64)}
	for _, e := range got.Tree {
		l := c.Links[e.Link]
		metric, fits := map[[2]string]uint64{{l.A, l.B}: l.AB, {l.B, l.A}: l.BA}[[2]string{e.From, e.To}]
		if !fits || walked[e.From] == nil || walked[e.To] != nil || l.Bandwidth < r.Bandwidth || l.Groups&r.Exclude != 0 {
			return fmt.Errorf("%+v cannot be on the tree", e)
		}
		walked[e.To] = new(*walked[e.From] + metric)
	}
	for leaf, want := range r.Expect {
		if !reflect.DeepEqual(walked[leaf], want) {
			return fmt.Errorf("the links to %s do not add up to its cost", leaf)
		}
	}
	return nil
}

// Each trap is a network on which some literal reading of the draft goes wrong; its note says which.
func TestSimulateAnswersEveryCase(t *testing.T) {
	files, _ := filepath.Glob(filepath.Join(*cases, "*.json"))
	if len(files) == 0 {
		t.Fatalf("no cases in %s", *cases)
	}
	for _, file := range files {
		var c caseFile
		if text, err := os.ReadFile(file); err != nil || json.Unmarshal(text, &c) != nil {
			t.Fatal(file, err)
		}
		for _, flags := range []string{"--mode sequential", "--mode parallel", "--mode sequential --sessions mesh --hide-hops", "--sessions adjacent --hide-hops"} {
			stdout, stderr, code := pillion(t, append([]string{"fspc", "simulate", file, "--json"}, strings.Fields(flags)...)...)
			lines := strings.Split(strings.TrimSuffix(stdout, "\n"), "\n")
			if code != 0 || stderr != "" || len(lines) != len(c.Requests) {
				t.Fatalf("%s %s: exit code %d, %d lines, %s", file, flags, code, len(lines), stderr)
			}
			for i, line := range lines {
				if err := c.check(i, line); err != nil {
					t.Errorf("%s %s, request %d: %v\n%s", file, flags, i+1, err, line)
				}
			}
		}
	}
}

const small = `{"domains": [{"id": 1, "kind": "as"}, {"id": 2, "kind": "area"}],
"nodes": [{"id": "10.0.0.1", "domains": [1]}, {"id": "10.0.0.2", "domains": [2]}],
"links": [{"a": "10.0.0.1", "b": "10.0.0.2", "domain": null, "te_metric_ab": 3, "te_metric_ba": 4, "bandwidth_bps": 100}],
"requests": [{"source": "10.0.0.1", "destinations": ["10.0.0.2"], "bandwidth_bps": 100}]}`

func write(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "net.json")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Each case changes the small network, and gives the start of the output or part of the error.
func TestNetworkFiles(t *testing.T) {
	const good = `{"costs":{"10.0.0.2":3},"tree":[{"from":"10.0.0.1","to":"10.0.0.2","link":0}],"messages":`
	for _, c := range [][]string{
		{good},
		{good, `{"domains"`, "\ufeff{\r\n\"domains\""},
		{good, `"id": 2`, `"id": "0.0.0.2"`, `"a": "10.0.0.1"`, `"a": 167772161`, `100}]`, `1e2}]`},
		{good, `"id": 1`, `"id": 0`, `[1]`, `[0]`},
		{good, `["10.0.0.2"]`, `["10.0.0.2", "10.0.0.2"]`},
		{good, `"links"`, `" Links"`, `"area"`, `"AREA "`},
		{good, `null,`, `null, "srlgs": [7],`, `100}]}`, `100, "exclude_srlgs": [8], "max_hops": 1}]}`},
		{`{"costs":{"10.0.0.2":null},"tree":[],`, `null,`, `null, "srlgs": [7, 8],`, `100}]}`, `100, "exclude_srlgs": [8]}]}`},
		{`"a" is given twice`, `"b":`, `"A":`},
		{`the file has no "requests"`, `"requests"`, `"note"`},
		{`{"costs":{"10.9.9.9":null},"tree":[],`, `["10.0.0.2"]`, `["10.9.9.9"]`},
		{`{"costs":{},"tree":[],`, `["10.0.0.2"]`, `[]`},
		{`{"costs":{"10.0.0.2":null},"tree":[],`, `100}]}`, `100000000001}]}`, `100}],`, `100000000000}],`},
		{"net.json:3:", `"a":`, `"a"`},
		{"version 2", `{"domains"`, `{"version": 2, "domains"`},
		{`domains[1].kind: "level" is neither`, `"area"`, `"level"`},
		{"domains[1].id: 1 is listed twice", `"id": 2`, `"id": 1`},
		{"nodes[1].domains: 7 is not in domains", `[2]`, `[7]`},
		{"nodes[1].id: 10.0.0.1 is listed twice", `"id": "10.0.0.2"`, `"id": "10.0.0.1"`},
		{`links[0].b: "r2" is not an IP address`, `"b": "10.0.0.2"`, `"b": "r2"`},
		{"links[0].domain: 10.0.0.2 is not in domain 1", `null`, `1`},
		{"links[0].te_metric_ab: -3 is not a whole number", `: 3,`, `: -3,`},
		{"links[0].te_metric_ab: 1e999999999 is not a whole number", `: 3,`, `: 1e999999999,`},
		{"links[0].te_metric_ba: missing", `te_metric_ba`, `metric_ba`},
		{"requests[0].source: 10.0.0.7 is not in nodes", `"source": "10.0.0.1"`, `"source": "10.0.0.7"`},
		{"requests[0].destinations: ::1 is not of the source's address family", `["10.0.0.2"]`, `["::1"]`},
	} {
		stdout, stderr, code := pillion(t, "fspc", "simulate", write(t, strings.NewReplacer(c[1:]...).Replace(small)), "--json")
		if works := c[0][0] == '{'; works != (code == 0) || works && !strings.HasPrefix(stdout, c[0]) || !works && (stdout != "" || !strings.Contains(stderr, c[0])) {
			t.Errorf("%q: exit code %d, %s%s", c, code, stdout, stderr)
		}
	}
}

func TestMistakesInAFile(t *testing.T) {
	for name, want := range map[string]struct {
		code   int
		stderr string
	}{
		"upper-case-kind":             {0, ""},
		"edges-for-links":             {1, `"edges" in the file is not known, and is ignored; the nearest known member is "links"`},
		"bandwidth-for-bandwidth-bps": {0, `"bandwidth" in requests is not known, and is ignored; the nearest known member is "bandwidth_bps"`},
	} {
		stdout, stderr, code := pillion(t, "fspc", "simulate", "testdata/mistakes/"+name+".json", "--json")
		if code != want.code || !strings.Contains(stderr, want.stderr) || (stderr == "") != (want.stderr == "") || (stdout == "") != (code != 0) {
			t.Errorf("%s: exit code %d, %s%s", name, code, stdout, stderr)
		}
	}
}

// texts checks that a file is well-formed XML, and returns its text.
func texts(t *testing.T, path string) (all string) {
	t.Helper()
	content, _ := os.ReadFile(path)
	for d := xml.NewDecoder(strings.NewReader(string(content))); ; {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return all
		} else if err != nil {
			t.Fatal(err)
		}
		if text, ok := token.(xml.CharData); ok {
			all += string(text) + "\n"
		}
	}
}

func TestSimulateForPeople(t *testing.T) {
	svg := filepath.Join(t.TempDir(), "tree.svg")
	stdout, _, code := pillion(t, "fspc", "simulate", "testdata/trap-abr-three-areas.json", "--request", "1", "--svg", svg)
	const want = `
ROUTER               COST  LINK        DOMAIN
10.0.0.2     source  0
10.0.0.3             1     10.0.0.2#1  area0.0.0.0
├─ 10.0.0.4  leaf    3     10.0.0.3#2  area0.0.0.1
└─ 10.0.0.5  leaf    4     10.0.0.3#3  area0.0.0.2

LEAF      COST  DOMAINS
10.0.0.4  3     area0.0.0.0 > area0.0.0.1
10.0.0.5  4     area0.0.0.0 > area0.0.0.2

`
	if code != 0 || !strings.HasSuffix(stdout, want) {
		t.Errorf("exit code %d:\n%s", code, stdout)
	}
	if drawn := texts(t, svg); !strings.Contains(drawn, "10.0.0.5, cost 4") || strings.Contains(drawn, "Request 2") {
		t.Errorf("the drawing says %s", drawn)
	}
	for _, bad := range []string{"--mode=fast", "--request=3", "--request=0"} {
		if _, _, code := pillion(t, "fspc", "simulate", "testdata/trap-abr-three-areas.json", bad); code != 2 {
			t.Errorf("%s: exit code %d", bad, code)
		}
	}
}

func TestDemo(t *testing.T) {
	svg := filepath.Join(t.TempDir(), "demo.svg")
	stdout, stderr, code := pillion(t, "demo", "fspc", "--json", "--svg", svg)
	type search struct {
		Exact int `json:"exact_leaves"`
		Bytes int
	}
	var m struct {
		Sequential, Parallel search
		AfterCut             search `json:"after_cut"`
		LeavesMoved          int    `json:"leaves_moved"`
		Stopped              string `json:"stopped_domain"`
		Named                string `json:"named_domain"`
	}
	if err := json.Unmarshal([]byte(stdout), &m); err != nil || code != 0 {
		t.Fatalf("exit code %d, %v\n%s", code, err, stderr)
	}
	if m.Sequential.Exact != 12 || m.Parallel.Exact != 12 || m.AfterCut.Exact != 12 || m.LeavesMoved == 0 || m.Named == "" || m.Named != m.Stopped || m.Parallel.Bytes >= m.Sequential.Bytes {
		t.Errorf("%+v", m)
	}
	if !strings.Contains(texts(t, svg), "After the cut") {
		t.Error("the drawing lacks the second tree")
	}
}

func TestRate(t *testing.T) {
	for text, want := range map[string]string{"0": "0", "64000": "64k", "2.5G": "2500M", "1t": "1T", "1.5": "", "G": "", "-1": "", "1GG": "", "1e9": "", "99999999T": ""} {
		var r rate
		if err := r.Set(text); (err != nil) != (want == "") || err == nil && r.String() != want {
			t.Errorf("%q: %v, %v", text, r.String(), err)
		}
	}
}
