package access

import (
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	_ "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/daemon"
)

func parse(args ...string) (*Policy, error) {
	p, flags := new(Policy), pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	p.AddFlags(flags)
	return p, flags.Parse(args)
}

func TestEachUserGetsOnlyItsServices(t *testing.T) {
	p, err := parse("--allow", "ospfgr=user:61001", "--allow", "fspc=user:61002", "--allow", "cmcast=group:61003", "--allow", "RibService=user:61004")
	if err != nil {
		t.Fatal(err)
	}
	for id, want := range map[uint32]string{
		61001: "BfdService CoverageService FibService HostService OspfRestartService OspfService RibService",
		61002: "HostService OspfService TeService",
		61003: "HostService LinkService MulticastService RibService",
		61004: "HostService RibService",
		61005: "",
	} {
		caller := daemon.Caller{Process: &unix.Ucred{Uid: id, Gid: id}}
		got := slices.DeleteFunc(allServices(), func(s string) bool { return p.Grant(caller, "/"+apiPackage+s+"/Call") != nil })
		if strings.Join(got, " ") != want {
			t.Errorf("user %d may call %v, want %s", id, got, want)
		}
		if p.Grant(caller, "/other.v1.OspfService/Call") == nil {
			t.Errorf("user %d may call a service outside the host API", id)
		}
	}
}

// A new service must be given to a plugin, or that plugin would work only as root.
func TestEveryServiceOfTheAPIIsAssigned(t *testing.T) {
	seen := 0
	protoregistry.GlobalFiles.RangeFilesByPackage("pillion.host.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			seen++
			if name := string(file.Services().Get(i).Name()); !slices.Contains(allServices(), name) {
				t.Errorf("no plugin is admitted to %s", name)
			}
		}
		return true
	})
	if seen == 0 {
		t.Fatal("found no service")
	}
}

func TestBadFlags(t *testing.T) {
	for value, want := range map[string]string{
		"bgp=user:x": `"bgp" is none of cmcast, fspc, ospfgr, BfdService, CoverageService`,
		"fspc=alice": "is not user:NAME",
		"fspc":       "is not user:NAME",
	} {
		if _, err := parse("--allow", value); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("--allow %s: got %v, want %s", value, err, want)
		}
	}
}
