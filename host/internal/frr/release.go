package frr

import "fmt"

// AtLeast reports whether a version, as Daemon.Version gives it, is of a
// release or a later one. One that cannot be read is taken for the newest.
func AtLeast(version string, major, minor int) bool {
	var hasMajor, hasMinor int
	_, err := fmt.Sscanf(version, "%d.%d", &hasMajor, &hasMinor)
	return err != nil || hasMajor > major || hasMajor == major && hasMinor >= minor
}
