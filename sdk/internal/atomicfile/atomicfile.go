// Package atomicfile replaces a file so that a crash or a power cut leaves
// either the old content or the new, whole. The files are mode 0600.
package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Staged is new content that is on disk but has not yet replaced the old.
type Staged struct{ temp, path string }

// Stage writes data beside path. One writer at a time may stage a given path.
func Stage(path string, data []byte) (Staged, error) {
	// A fixed name, so that crashes leave one stray file at most.
	s := Staged{temp: path + ".new", path: path}
	if err := os.Remove(s.temp); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Staged{}, err
	}
	f, err := os.OpenFile(s.temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return Staged{}, err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		s.Discard()
		return Staged{}, err
	}
	return s, nil
}

// Commit puts the new content in place.
func (s Staged) Commit() error {
	if err := os.Rename(s.temp, s.path); err != nil {
		s.Discard()
		return err
	}
	return syncDir(s.path)
}

// Discard drops the new content.
func (s Staged) Discard() { _ = os.Remove(s.temp) }

// Remove deletes path durably. It is no error if there is no such file.
func Remove(path string) error {
	switch err := os.Remove(path); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	}
	return syncDir(path)
}

func syncDir(path string) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
