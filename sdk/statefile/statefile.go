// Package statefile keeps a record on disk as versioned JSON, for the SDK, plugins
// and the host agent. A write is atomic and durable, the file is mode 0600, and a
// file that this release cannot read is never destroyed. Every call blocks its
// caller's goroutine on the disk, and a write waits for fsync.
package statefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

var (
	// ErrNewer means that a later release wrote the file. Save and Remove refuse to touch it.
	ErrNewer = errors.New("written by a newer release")
	// ErrUnreadable means that the file is damaged. Save and Remove first keep it as PATH.unreadable-N.
	ErrUnreadable = errors.New("unreadable")
)

// File describes the file that holds one record of type T, as
// {"version": N, "data": RECORD}. Calls on one path must not overlap.
type File[T any] struct {
	Path string
	// Version is that of T's JSON form, from 1. Raise it when an older release would misread the file.
	Version int
	// Upgrade reads the data of an earlier version. If nil, that data is decoded as a T.
	Upgrade func(version int, data json.RawMessage) (T, error)
}

type envelope[T any] struct {
	Version int `json:"version"`
	Data    T   `json:"data"`
}

// Load reads the record. Its error matches [fs.ErrNotExist] if none was saved,
// and [ErrNewer] or [ErrUnreadable] if the content is at fault.
func (f File[T]) Load() (T, error) {
	var zero, record T
	content, err := os.ReadFile(f.Path)
	if err != nil {
		return zero, err
	}
	var e envelope[json.RawMessage]
	switch err = json.Unmarshal(content, &e); {
	case err != nil:
	case e.Version > f.Version:
		return zero, fmt.Errorf("%s was %w (format %d; this release reads up to %d)", f.Path, ErrNewer, e.Version, f.Version)
	case e.Version < 1 || e.Data == nil:
		err = errors.New(`it lacks "version" or "data"`)
	case e.Version < f.Version && f.Upgrade != nil:
		record, err = f.Upgrade(e.Version, e.Data)
	default:
		err = json.Unmarshal(e.Data, &record)
	}
	if err != nil {
		return zero, fmt.Errorf("%s is %w: %w", f.Path, ErrUnreadable, err)
	}
	return record, nil
}

// Save replaces the record, and returns once it is on disk.
func (f File[T]) Save(record T) error {
	return f.SaveIf(record, func() error { return nil })
}

// SaveIf writes the record to disk, calls act, and replaces the old record only
// if act succeeds. So act does not run when the disk is full, and a crash
// within act leaves the old record.
func (f File[T]) SaveIf(record T, act func() error) error {
	if f.Version < 1 {
		return fmt.Errorf("%s: the version must be 1 or more", f.Path)
	}
	content, err := json.MarshalIndent(envelope[T]{f.Version, record}, "", "  ")
	if err != nil {
		return fmt.Errorf("%s: %w", f.Path, err)
	}
	if err := f.protect(); err != nil {
		return err
	}
	return replaceIf(f.Path, append(content, '\n'), act)
}

// Remove deletes the record. It is no error if there is none.
func (f File[T]) Remove() error {
	if err := f.protect(); err != nil {
		return err
	}
	if err := os.Remove(f.Path); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return syncParent(f.Path)
}

// protect returns nil once nothing is lost by replacing the file.
func (f File[T]) protect() error {
	_, err := f.Load()
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if !errors.Is(err, ErrUnreadable) {
		return err
	}
	for n := 1; ; n++ {
		if err := os.Link(f.Path, fmt.Sprintf("%s.unreadable-%d", f.Path, n)); !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
}
