package frr

import (
	"context"
	"os"
	"path/filepath"
)

// ConfigDir returns the directory of this instance's frr.conf and daemons
// file, as the agent reaches it.
func (f *FRR) ConfigDir() (path string, reachable bool) {
	root, reachable := f.Root()
	i, certain := f.instance()
	if !reachable || !certain {
		return "", false
	}
	return filepath.Join(root, "etc/frr", i.pathspace), true
}

// ExportsKernel reports whether any daemon could announce a route of the
// kernel's, by the saved configuration or by ospfd's running one. known is
// false if ospfd did not answer.
func (f *FRR) ExportsKernel(ctx context.Context) (exports, known bool) {
	dir, reachable := f.ConfigDir()
	if !reachable {
		return false, false
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*.conf"))
	for _, file := range files {
		if text, _ := os.ReadFile(file); exportsLine.Match(text) {
			return true, true
		}
	}
	d, _ := f.Daemon(Ospfd)
	if d == nil {
		return false, false
	}
	c, err := d.OSPFConfig(ctx)
	return c.ExportsKernel, err == nil
}
