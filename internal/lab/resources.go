package lab

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
)

var resourceLine = regexp.MustCompile(`(?m)^(go_goroutines|process_open_fds) (\d+)$`)

// Resources returns the goroutines and descriptors of some of Pillion's daemons, by names such as "host go_goroutines".
func (m *Machine) Resources(ctx context.Context, daemons ...string) (map[string]int, error) {
	counts := map[string]int{}
	for _, name := range daemons {
		out, err := m.Pillion(ctx, "metrics", name)
		found := resourceLine.FindAllStringSubmatch(out, -1)
		if len(found) != 2 {
			return nil, errors.Join(fmt.Errorf("the metrics of %s lack goroutines or descriptors", name), err)
		}
		for _, line := range found {
			counts[name+" "+line[1]], _ = strconv.Atoi(line[2])
		}
	}
	return counts, nil
}
