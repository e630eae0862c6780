package statefile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// replaceIf writes data beside path, and renames it to path if act succeeds. A
// crash or a power cut leaves either the old content or the new, whole.
func replaceIf(path string, data []byte, act func() error) error {
	staged := path + ".new" // a fixed name, so that crashes leave one stray file at most
	if err := os.Remove(staged); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	f, err := os.OpenFile(staged, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer os.Remove(staged)
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := act(); err != nil {
		return err
	}
	if err := os.Rename(staged, path); err != nil {
		return err
	}
	return syncParent(path)
}

// syncParent makes the creation, renaming or removal of path durable.
func syncParent(path string) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
