package te

import (
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// fields reads the values of a show command, and keeps the first that it cannot read.
type fields struct{ err error }

func (f *fields) fail(text string) {
	if f.err == nil {
		f.err = fmt.Errorf("this FRR's %.60q is not understood", text)
	}
}

// cutField splits a line such as "  Link-ID: 10.0.0.2" or "  Range Size = 1000".
func cutField(line string) (name, value string) {
	if i := strings.IndexAny(line, ":="); i >= 0 {
		return strings.TrimSpace(line[:i]), strings.TrimSpace(line[i+1:])
	}
	return strings.TrimSpace(line), ""
}

// firstWord returns text up to a space or a comma.
func firstWord(text string) string {
	if i := strings.IndexAny(text, " ,"); i >= 0 {
		return text[:i]
	}
	return text
}

// number reads the decimal or 0x number that starts a text. FRR prints some unsigned numbers as signed.
func (f *fields) number(text string) uint32 {
	n, err := strconv.ParseInt(firstWord(text), 0, 64)
	if err != nil || n != int64(uint32(n)) && n != int64(int32(n)) {
		f.fail(text)
	}
	return uint32(n)
}

func (f *fields) addr(text string) netip.Addr {
	a, err := netip.ParseAddr(firstWord(text))
	if err != nil || !a.Is4() {
		f.fail(text)
		return netip.IPv4Unspecified()
	}
	return a
}

func (f *fields) rate(text string) float32 {
	r, err := strconv.ParseFloat(firstWord(text), 32)
	if err != nil {
		f.fail(text)
	}
	return float32(r)
}

var priorityRate = regexp.MustCompile(`\[[0-7]\]: (\S+)`)

// rates reads a line such as "[0]: 1e+09 (Bytes/sec),	[1]: 1e+09 (Bytes/sec)".
func (f *fields) rates(line string) (rates []float32) {
	for _, m := range priorityRate.FindAllStringSubmatch(line, -1) {
		rates = append(rates, f.rate(m[1]))
	}
	return rates
}
