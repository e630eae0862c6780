package bfd_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/pillion-net/pillion/wire/bfd"
)

// poll is laid out as in RFC 5880 §4.1.
var poll, _ = hex.DecodeString("23e80318" + "00000007" + "00000009" + "000186a0" + "000493e0" + "0000c350")

func Example() {
	c, err := bfd.Parse(poll)
	fmt.Println(c.State == bfd.Up, c.MyDiscriminator, c.DesiredMinTX, err)
	// Output: true 7 100ms <nil>
}

func TestBothDirections(t *testing.T) {
	want := bfd.Control{
		Diagnostic: bfd.NeighborSignaledDown, State: bfd.Up, Poll: true, Independent: true, DetectMult: 3, MyDiscriminator: 7, YourDiscriminator: 9,
		DesiredMinTX: 100 * time.Millisecond, RequiredMinRX: 300 * time.Millisecond, RequiredMinEchoRX: 50 * time.Millisecond,
	}
	if got, err := bfd.Parse(poll); err != nil || got != want || !bytes.Equal(want.Bytes(), poll) {
		t.Errorf("%+v, %v; %x", got, err, want.Bytes())
	}
}

// RFC 5880 §6.8.6
func TestDiscarded(t *testing.T) {
	for why, edit := range map[string][2]byte{
		"version 0": {0, 0}, "Multipoint": {1, 0xc1}, "no multiplier": {2, 0}, "too short": {3, 23}, "longer than the payload": {3, 25},
		"no discriminator": {7, 0}, "Up, and no discriminator of the receiver's": {11, 0},
	} {
		b := bytes.Clone(poll)
		b[edit[0]] = edit[1]
		if _, err := bfd.Parse(b); !errors.Is(err, bfd.ErrMalformed) {
			t.Errorf("%s: %v", why, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(poll)
	f.Fuzz(func(t *testing.T, b []byte) {
		if c, err := bfd.Parse(b); err == nil {
			if again, err := bfd.Parse(c.Bytes()); err != nil || again != c {
				t.Errorf("%+v became %+v, %v", c, again, err)
			}
		}
	})
}
