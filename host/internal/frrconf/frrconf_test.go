package frrconf

import (
	"testing"
)

func TestSpellingsOfOneSetting(t *testing.T) {
	for running, saved := range map[string]string{
		"vrf red\n ip route 10.0.0.0/8 10.2.0.2\nexit-vrf":                   "ip route 10.0.0.0 255.0.0.0 10.2.0.2 vrf red",
		"interface eth1\n ip ospf passive":                                   "router ospf\npassive-interface eth1\nexit\nrouter ospf",
		"interface eth1\n ip ospf area 0.0.1.0":                              "interface eth1 vrf red\r\n\tip ospf area 256\r\n",
		"interface eth1\n ip ospf network point-to-point":                    "int eth1\nip ospf net point-to-p",
		"router ospf\n network 10.0.0.0/24 area 0":                           "router ospf\n network 10.0.0.1/24 area 0.0.0.0",
		"router ospf\n area 1 nssa\n area 1 nssa no-summary":                 "router ospf\n area 1 nssa no-summary",
		"router ospf\n redistribute static\nexit\nip route 10.0.0.0/8 Null0": "router ospf\n redistribute static\n ip route 10.0.0.0/8 null0",
		"key chain k\n key 1\n  key-string a\n exit\n key 2\n  key-string b": "key chain k\nkey 1\nkey-string a\nexit\nkey 2\nkey-string b",
	} {
		if onlyRunning, onlySaved := Compare(Parse("router ospf\nexit\n"+running), Parse("router ospf\nexit\n"+saved)); len(onlyRunning)+len(onlySaved) > 0 {
			t.Errorf("%q: only running %q, only saved %q", saved, onlyRunning, onlySaved)
		}
	}
}

func TestDifferentSettings(t *testing.T) {
	for running, saved := range map[string]string{
		"interface eth1\n ip ospf cost 100":                      "interface eth1\n ip ospf cost 10",
		"interface eth1\n ip ospf cost 10":                       "interface eth2\n ip ospf cost 10",
		"interface eth1\n ip ospf authentication-key secrets":    "interface eth1\n ip ospf authentication-key secret",
		"router ospf\n redistribute static route-map ab":         "router ospf\n redistribute static route-map a",
		"router ospf\n redistribute static metric-type 1":        "router ospf\n redistribute static metric-type 2",
		"key chain k\n key 1\n  key-string a":                    "key chain k\n key 2\n  key-string a",
		"ip prefix-list L deny any\nip prefix-list L permit any": "ip prefix-list L permit any\nip prefix-list L deny any",
	} {
		if onlyRunning, _ := Compare(Parse(running), Parse(saved)); len(onlyRunning) == 0 {
			t.Errorf("%q is taken for %q", saved, running)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("router ospf\n area 99999999999 range 1/99\nunknown\n more\nip route 1 2 3\n > \nint a > b")
	f.Fuzz(func(t *testing.T, config string) {
		if onlyRunning, onlySaved := Compare(Parse(config), Parse(config)); len(onlyRunning)+len(onlySaved) > 0 {
			t.Errorf("it differs from itself: %q, %q", onlyRunning, onlySaved)
		}
	})
}
