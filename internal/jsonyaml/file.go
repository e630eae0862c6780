// Package jsonyaml parses JSON and YAML strictly, within limits of size and
// depth, into values that keep their order and their line and column. It parses
// gNMI values and stored configuration for the SDK, and files for the commands.
//
// Any goroutine may call it. Only the Read functions block, on their file. They
// also accept a byte-order mark, UTF-16, UTF-32 and CRLF.
package jsonyaml

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// The limits on a text. A value takes about 100 bytes in memory, however short it is.
const (
	maxSize   = 64 << 20
	maxValues = 2_000_000
	maxDepth  = 100
	// maxGrowth is how many times its own size YAML's aliases may make a text.
	maxGrowth = 100
)

// Place is a place in a text, counted from 1. A part that is not known is 0.
type Place struct{ Line, Column int }

// Error is a fault at a place in a file.
type Error struct {
	File string
	Place
	Cause string
}

func (e *Error) Error() string {
	var where []string
	if e.File != "" {
		where = append(where, e.File)
	}
	for _, n := range []int{e.Line, e.Column} {
		if n > 0 {
			where = append(where, fmt.Sprint(n))
		}
	}
	if where == nil {
		return e.Cause
	}
	return strings.Join(where, ":") + ": " + e.Cause
}

// inFile names the file in an error that has a place.
func inFile(path string, err error) error {
	if e, ok := errors.AsType[*Error](err); ok {
		e.File = DisplayName(path)
	}
	return err
}

// DisplayName returns how messages name the file at path.
func DisplayName(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}

// placeOf returns the place of a byte offset.
func placeOf(text []byte, offset int) Place {
	before := text[:min(max(offset, 0), len(text))]
	return Place{bytes.Count(before, []byte("\n")) + 1, utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:]) + 1}
}

// Read returns a file's text as UTF-8 with LF line ends. The path "-" is standard input.
func Read(path string) (text []byte, err error) {
	f := os.Stdin
	if path != "-" {
		if f, err = os.Open(path); err != nil {
			return nil, err
		}
		defer f.Close()
	}
	if text, err = io.ReadAll(io.LimitReader(f, maxSize+1)); err != nil {
		return nil, err
	} else if len(text) > maxSize {
		return nil, &Error{File: DisplayName(path), Cause: fmt.Sprintf("it is larger than the limit of %d MiB", maxSize>>20)}
	}
	text, err = decode(text)
	return text, inFile(path, err)
}

// decode returns the content of a file as UTF-8 with LF line ends.
func decode(content []byte) ([]byte, error) {
	text := content
	if name, enc := wideEncoding(content); enc != nil {
		// The decoder replaces what is malformed, so see whether the text encodes back.
		text, _ = enc.NewDecoder().Bytes(content)
		if again, _ := enc.NewEncoder().Bytes(text); !bytes.Equal(again, content) {
			return nil, &Error{Place: placeOf(text, bytes.IndexRune(text, utf8.RuneError)), Cause: "this " + name + " text is cut short or damaged"}
		}
	}
	text = bytes.TrimLeft(text, "\ufeff")
	text = bytes.TrimSuffix(text, []byte("\x1a")) // the end-of-file mark of DOS
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	for i := 0; i < len(text); {
		r, size := utf8.DecodeRune(text[i:])
		if r == 0 || r == utf8.RuneError && size == 1 {
			return nil, &Error{Place: placeOf(text, i), Cause: fmt.Sprintf("the byte 0x%02x is not UTF-8 text; save the file as UTF-8", text[i])}
		}
		i += size
	}
	return text, nil
}

// wideEncoding detects UTF-16 and UTF-32 from a byte-order mark, or else from
// the zeros of a first character that is ASCII (YAML 1.2 §5.2).
func wideEncoding(b []byte) (string, encoding.Encoding) {
	switch {
	case len(b) >= 4 && b[0] == 0 && b[1] == 0:
		return "UTF-32", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case len(b) >= 4 && b[2] == 0 && b[3] == 0:
		return "UTF-32", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case len(b) >= 2 && (b[0] == 0 || b[0] == 0xfe && b[1] == 0xff):
		return "UTF-16", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case len(b) >= 2 && (b[1] == 0 || b[0] == 0xff && b[1] == 0xfe):
		return "UTF-16", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return "", nil
}
