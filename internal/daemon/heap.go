package daemon

import (
	"os"
	"runtime/debug"
)

// KeepHeapSmall trades CPU time for memory, unless GOGC is set. It suits a
// daemon that holds something for each route, and is idle between bursts.
func KeepHeapSmall() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(40)
	}
}
