package frr

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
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
	dir, reachable := f.ConfigDir()
	if !reachable {
		return nil, ErrOutOfReach
	}
	saved, err := os.ReadFile(filepath.Join(dir, "frr.conf"))
	if errors.Is(err, fs.ErrNotExist) {
		saved, err = os.ReadFile(filepath.Join(dir, "ospfd.conf"))
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("read FRR's saved configuration: %w", err)
	}
	return unsavedLines(running, string(saved)), nil
}

// unsavedLines takes a file that may be written by hand, with any indentation.
func unsavedLines(running HelperLines, config string) (lines []string) {
	saved, block := ConfigLines{}, ""
	for line := range strings.Lines(config) {
		text := strings.Join(strings.Fields(line), " ")
		if strings.HasPrefix(text, "router ") {
			block = strings.TrimSuffix(text, " vrf "+DefaultVRF)
		} else if isHelperLine(text) {
			saved[[2]string{block, text}] = struct{}{}
		}
	}
	for _, vrf := range slices.Sorted(maps.Keys(running)) {
		block := []string{RouterLine(vrf)}
		for _, line := range running[vrf] {
			if _, has := saved[[2]string{block[0], line}]; !has {
				block = append(block, " "+line)
			}
		}
		if len(block) > 1 {
			lines = append(lines, block...)
		}
	}
	return lines
}
