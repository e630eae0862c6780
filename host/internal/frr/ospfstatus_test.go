package frr

import "testing"

// A release that enables opaque LSAs by default prints no line for them. It has
// loaded the configuration of one that did, and says itself that it takes them.
func TestOpaqueByDefault(t *testing.T) {
	before := parseOSPFConfig([]byte("router ospf\n ospf router-id 1.1.1.1\n capability opaque\nexit\n"))
	after := parseOSPFConfig([]byte("router ospf\n ospf router-id 1.1.1.1\nexit\n"))
	if !after.Lines.Includes(before.Lines) {
		t.Errorf("%v lacks a line of %v", after.Lines, before.Lines)
	}
	for answer, want := range map[string]bool{
		`{"default":{"opaqueCapable":true}}`: true, `{"default":{"opaqueCapable":true},"red":{}}`: false, `{}`: false,
	} {
		d := fakeDaemon(t, map[string]string{"enable": "", "show ip ospf vrf all json": answer})
		if got, err := d.SendsGraceLSAs(t.Context()); got != want || err != nil {
			t.Errorf("%s: %t, %v", answer, got, err)
		}
	}
}

func TestMayFlushWhileRestarting(t *testing.T) {
	for version, want := range map[string]bool{"8.4.4": false, "10.3": false, "10.7.1": true, "10.10-dev": true, "11.0": true, "custom": true} {
		if got := MayFlushWhileRestarting(version); got != want {
			t.Errorf("%s: %t", version, got)
		}
	}
}
