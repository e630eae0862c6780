package frr

import (
	"context"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pillion-net/pillion/wire/ospf"
)

const defaultOriginate = "default-information originate"

// OriginateExternals has ospfd originate the AS-external-LSAs that it lacks
// (RFC 3623 §2.3(3)). It originates none in restarting mode, and does not catch
// up on leaving it. Entering its redistribution lines again does, and leaves the
// configuration as it was.
func (d *Daemon) OriginateExternals(ctx context.Context) error {
	lines, err := d.instanceLines(ctx, func(line string) bool {
		return strings.HasPrefix(line, "redistribute ") || strings.HasPrefix(line, defaultOriginate)
	})
	if err != nil {
		return err
	}
	for vrf, have := range lines {
		at := slices.IndexFunc(have, func(line string) bool { return strings.HasPrefix(line, defaultOriginate) })
		if at < 0 {
			continue
		}
		announced, err := d.announcesDefault(ctx, vrf)
		if err != nil {
			return err
		}
		// ospfd ignores this line unless it differs from the last. So it comes first
		// with metric type 2: that is the default, and the less preferred type.
		if !announced {
			lines[vrf] = slices.Insert(have, at, strings.Replace(have[at], " metric-type 1", "", 1)+" metric-type 2")
		}
	}
	return d.configure(ctx, lines)
}

var ageLine = regexp.MustCompile(`LS age: (\d+)`)

// announcesDefault reports whether ospfd has an AS-external-LSA of its own for the default route.
func (d *Daemon) announcesDefault(ctx context.Context, vrf string) (bool, error) {
	out, err := d.vty.run(ctx, "show ip ospf vrf "+vrf+" database external 0.0.0.0 self-originate")
	m := ageLine.FindSubmatch(out)
	if m == nil {
		return false, err
	}
	age, err := strconv.Atoi(string(m[1]))
	return age != ospf.MaxAge, err
}
