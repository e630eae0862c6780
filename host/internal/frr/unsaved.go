package frr

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/pillion-net/pillion/host/internal/frrconf"
)

// UnsavedHelperLines returns the helper options that ospfd has and its saved
// configuration lacks. A reload removes them, which can end help. They come as
// in frr.conf: each instance's `router ospf` line, then its options, indented.
// With no ospfd there are none.
func (f *FRR) UnsavedHelperLines(ctx context.Context) ([]string, error) {
	d, _ := f.Daemon(Ospfd)
	if d == nil {
		return nil, nil
	}
	running, err := d.HelperLines(ctx)
	if err != nil {
		return nil, err
	}
	saved, err := f.SavedConfig()
	if err != nil {
		return nil, fmt.Errorf("read FRR's saved configuration: %w", err)
	}
	return unsavedLines(running, saved), nil
}

func unsavedLines(running HelperLines, config string) (lines []string) {
	saved := frrconf.Parse(config)
	for _, vrf := range slices.Sorted(maps.Keys(running)) {
		block := []string{RouterLine(vrf)}
		for _, line := range running[vrf] {
			if !slices.Contains(saved, frrconf.Line{Block: block[0], Text: line}) {
				block = append(block, " "+line)
			}
		}
		if len(block) > 1 {
			lines = append(lines, block...)
		}
	}
	return lines
}
