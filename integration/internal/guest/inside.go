package guest

import "os"

// Inside reports whether this process runs in a guest, whose kernel and clock are the lab's own.
func Inside() bool { return os.Getenv(modeVariable) == "inside" }
