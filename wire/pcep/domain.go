package pcep

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
)

// Domain names what one PCE computes for: a whole AS, or one area of an AS.
// Domains are comparable, and the zero Domain is none.
type Domain struct {
	as uint32
	// area is the area ID plus one, or 0 for the whole AS.
	area uint32
}

// MaxArea is the highest area ID that a Domain can hold.
const MaxArea = math.MaxUint32 - 1

// AS returns the domain that is a whole autonomous system.
func AS(as uint32) Domain { return Domain{as: as} }

// Area returns the domain that is one area, up to MaxArea. The AS may be 0 in a
// network that has only one.
func Area(as, area uint32) Domain { return Domain{as, area + 1} }

// AS returns the domain's AS number.
func (d Domain) AS() uint32 { return d.as }

// Area returns the domain's area ID, if it is an area.
func (d Domain) Area() (id uint32, ok bool) { return d.area - 1, d.area != 0 }

// Compare orders domains by AS, then area.
func (d Domain) Compare(o Domain) int {
	return cmp.Or(cmp.Compare(d.as, o.as), cmp.Compare(d.area, o.area))
}

// String returns "as65001", "area0.0.0.1" or "as65001-area0.0.0.1".
func (d Domain) String() string {
	id, isArea := d.Area()
	if !isArea {
		return fmt.Sprintf("as%d", d.as)
	}
	area := "area" + addrFrom(be.AppendUint32(nil, id)).String()
	if d.as == 0 {
		return area
	}
	return fmt.Sprintf("as%d-%s", d.as, area)
}

// ParseDomain reads what String writes. The area may also be decimal.
func ParseDomain(s string) (Domain, error) {
	bad := fmt.Errorf("%q is not a domain; write as65001, area0.0.0.1 or as65001-area1", s)
	var d Domain
	rest := s
	if number, ok := strings.CutPrefix(s, "as"); ok {
		number, area, hasArea := strings.Cut(number, "-")
		as, err := strconv.ParseUint(number, 10, 32)
		if err != nil || as == 0 {
			return Domain{}, bad
		}
		d.as, rest = uint32(as), area
		if !hasArea {
			return d, nil
		}
	}
	area, ok := strings.CutPrefix(rest, "area")
	id, err := strconv.ParseUint(area, 10, 32)
	if a, dotted := netip.ParseAddr(area); dotted == nil && a.Is4() {
		id, err = uint64(be.Uint32(a.AsSlice())), nil
	}
	if !ok || err != nil || id > MaxArea {
		return Domain{}, bad
	}
	return Area(d.as, uint32(id)), nil
}

// MarshalText implements encoding.TextMarshaler.
func (d Domain) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Domain) UnmarshalText(b []byte) (err error) {
	*d, err = ParseDomain(string(b))
	return err
}

const domainLen = 8

// On the wire a domain is its AS number and its area ID, all ones for the whole AS.
func (d Domain) appendTo(b []byte) []byte {
	return be.AppendUint32(be.AppendUint32(b, d.as), d.area-1)
}

func decodeDomain(b []byte) Domain { return Domain{be.Uint32(b), be.Uint32(b[4:]) + 1} }
