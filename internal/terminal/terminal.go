// Package terminal makes text from users, files and peers safe to print or to type.
// The programs call it on any goroutine, and nothing blocks.
package terminal

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Escape writes, as Go would in a string, each character that would break a line or steer the terminal.
func Escape(text string) string {
	var b strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) || r == utf8.RuneError && size == 1 {
			b.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		} else {
			b.WriteString(text[:size])
		}
		text = text[size:]
	}
	return b.String()
}

// Error returns an error's text, escaped. The only line ends that stay are those between
// joined errors, and those in a report that begins on the line after a wrapped error.
func Error(err error) string {
	text := err.Error()
	if joined, ok := err.(interface{ Unwrap() []error }); ok && len(joined.Unwrap()) > 0 && errors.Join(joined.Unwrap()...).Error() == text {
		var lines []string
		for _, e := range joined.Unwrap() {
			lines = append(lines, Error(e))
		}
		return strings.Join(lines, "\n")
	}
	inner := errors.Unwrap(err)
	if inner == nil {
		return Escape(text)
	}
	before, after, found := strings.Cut(text, inner.Error())
	if !found {
		return Escape(text)
	}
	lines := []string{after}
	if strings.HasPrefix(after, "\n") {
		lines = strings.Split(after, "\n")
	}
	for i, line := range lines {
		lines[i] = Escape(line)
	}
	return Escape(before) + Error(inner) + strings.Join(lines, "\n")
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// Word quotes text, where it must, so that a shell takes it for one word.
func Word(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
