package te

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/wire/ospf"
)

// The files in testdata are what FRR showed on r2. All three routers have the hostname vm.
//
//	r1 --point to point-- r2 --LAN-- r3 -- AS 65009
func shown(t testing.TB, name string) string {
	t.Helper()
	text, err := os.ReadFile("testdata/" + name + ".txt")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

const hostnames = "1      0000.0000.0003 vm             \n2      0000.0000.0001 vm             \n     * 0000.0000.0002 vm\n"

// isisdShowing answers as isisd does. An LSP belongs to the router whose number ends its TE router ID, and the pseudonode to r3.
func isisdShowing(detail string) shower {
	return func(command string) (out string, _ error) {
		switch id := strings.TrimPrefix(command, "show isis database "); id {
		case "detail":
			return detail, nil
		case "show isis hostname":
			return hostnames, nil
		default:
			for part := range strings.SplitSeq(detail, "\n\n") {
				lines := strings.Split(part, "\n")
				owned := strings.Contains(part, "Router ID: 10.0.0."+id[13:14]) || id[13:17] == "3.02" && strings.Contains(part, "vm.02")
				out += strings.Join(slices.DeleteFunc(lines, func(l string) bool {
					return strings.HasPrefix(l, "vm") && (!owned || !strings.HasPrefix(l, "vm"+id[14:]))
				}), "\n") + "\n"
			}
			return out, nil
		}
	}
}

func TestReadIsis(t *testing.T) {
	for _, release := range []string{"8.4", "10.7"} {
		nodes, err := readIsis(isisdShowing(shown(t, "isis-"+release)))
		if err != nil {
			t.Fatal(release, err)
		}
		var names []string
		for _, n := range nodes {
			names = append(names, fmt.Sprint("L", n.GetLevel(), " ", n.GetId()[10:], " ", n.GetRouterId(), " ", n.GetOwn()))
		}
		if got, want := strings.Join(names, "; "), "L1 0002.00 10.0.0.2 true; L1 0003.00 10.0.0.3 false; L1 0003.02  false; L2 0001.00 10.0.0.1 false; L2 0002.00 10.0.0.2 true"; got != want {
			t.Fatalf("%s: got %s\nwant %s", release, got, want)
		}
		n, lan := nodes[0], nodes[0].GetNeighbors()[0]
		got := fmt.Sprint(n.GetSrgb()[0].GetFirst(), n.GetSrgb()[0].GetSize(), n.GetPrefixes()[0].GetNodeSidIndex(), n.GetAttached(), lan.GetMetric(), lan.GetTeMetric(),
			lan.GetAdminGroups(), len(lan.GetUnreserved()), lan.GetUnreserved()[0], " "+lan.GetLocalAddress(), " "+lan.GetAdjacencySids()[0].GetNeighbor())
		if want := "22000 1000 2 true 10 12 5 8 1.23457e+09 172.16.2.2 0000.0000.0003.00"; got != want {
			t.Errorf("%s: got %s\nwant %s", release, got, want)
		}
	}
}

func TestAFieldThatIsNotUnderstoodIsAnError(t *testing.T) {
	const good, bad = "Engineering Metric: 12", "Engineering Metric: twelve"
	_, isisErr := readIsis(isisdShowing(strings.Replace(shown(t, "isis-10.7"), good, bad, 1)))
	_, ospfErr := readOpaque(ospfdShowing(strings.Replace(shown(t, "opaque-10.7"), good, bad, 1)))
	for _, err := range []error{isisErr, ospfErr} {
		if err == nil || !strings.Contains(err.Error(), `"twelve" is not understood`) {
			t.Error(err)
		}
	}
}

func ospfdShowing(area string) shower {
	return func(command string) (string, error) {
		return map[string]string{"opaque-area": area, "opaque-area json": "{}"}[strings.TrimPrefix(command, "show ip ospf database ")], nil
	}
}

// The LSAs are read back as a plugin reads them. FRR 8.4's text has no adjacency SIDs.
func TestReadOpaque(t *testing.T) {
	const want = "11 0; 12 0; 13 0; 12 0; [{11000 1000}]; [{12000 1000}]; [{13000 1000}]; 7 65009; [{10.0.0.1 1}]; [{10.0.0.2 2}]; [{10.0.0.3 3}]"
	for release, want := range map[string]string{"8.4": want, "10.7": want + "; 1000; 1001; 2000; 2001; 2002; 2003; 3000; 3001"} {
		lsas, err := readOpaque(ospfdShowing(shown(t, "opaque-"+release)))
		var got []string
		for _, l := range lsas {
			switch body := l.GetLsa()[ospf.HeaderLen:]; l.GetLsa()[4] {
			case ospf.OpaqueTE, ospf.OpaqueInterASTE:
				te, e := ospf.ParseTE(body)
				got, err = append(got, fmt.Sprint(te.Links[0].Metric, te.Links[0].RemoteAS)), errors.Join(err, e)
			case ospf.OpaqueRouterInformation:
				srgb, e := ospf.ParseSRGB(body)
				got, err = append(got, fmt.Sprint(srgb)), errors.Join(err, e)
			case ospf.OpaqueExtendedPrefix:
				sids, e := ospf.ParseNodeSIDs(body)
				got, err = append(got, fmt.Sprint(sids)), errors.Join(err, e)
			default:
				sids, e := ospf.ParseAdjacencySIDs(body)
				for _, sid := range sids {
					got = append(got, fmt.Sprint(sid.Label))
				}
				err = errors.Join(err, e)
			}
		}
		if got := strings.Join(got, "; "); got != want || err != nil {
			t.Errorf("%s: got %s, %v\nwant %s", release, got, err, want)
		}
	}
}

// Whatever FRR shows, each LSA that is given has the length that it says, and each IS-IS node has a system ID.
func FuzzShown(f *testing.F) {
	for _, name := range []string{"isis-8.4", "isis-10.7", "opaque-8.4", "opaque-10.7"} {
		f.Add(shown(f, name))
	}
	f.Fuzz(func(t *testing.T, text string) {
		lsas, _ := readOpaque(ospfdShowing(text))
		for _, l := range lsas {
			if b := l.GetLsa(); int(be.Uint16(b[18:])) != len(b) {
				t.Errorf("%x", b)
			}
		}
		nodes, _ := readIsis(isisdShowing(text))
		for _, n := range nodes {
			if id := n.GetId(); !systemID.MatchString(id[:len(id)-3]) {
				t.Error(id)
			}
		}
	})
}
