package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"text/tabwriter"
	"time"

	"golang.org/x/term"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/pillion-net/pillion/internal/terminal"
)

// PrintJSON prints v as one line of JSON. A protobuf message gets the field
// names of its .proto file, and its zero values too.
func PrintJSON(w io.Writer, v any) error {
	if m, ok := v.(proto.Message); ok {
		text, err := protojson.MarshalOptions{UseProtoNames: true, EmitDefaultValues: true}.Marshal(m)
		if err != nil {
			return err
		}
		v = json.RawMessage(text)
	}
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(v)
}

// Printable quotes text that would break a line or steer the terminal. State may hold whatever a peer sent.
func Printable(text string) string {
	if text != terminal.Escape(text) {
		return strconv.Quote(text)
	}
	return text
}

// OrDash fills a cell that would be empty.
func OrDash(text string) string { return cmp.Or(text, "-") }

// Table aligns rows in columns.
type Table struct {
	w    io.Writer
	rows []string
}

// NewTable starts a table, with a row of headings if any are given.
func NewTable(w io.Writer, headings ...string) *Table {
	t := &Table{w: w}
	if len(headings) > 0 {
		t.rows = []string{strings.Join(headings, "\t")}
	}
	return t
}

// Row adds a row. Each cell is printed as by [fmt.Sprint].
func (t *Table) Row(cells ...any) *Table {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = Printable(fmt.Sprint(cell))
	}
	t.rows = append(t.rows, strings.Join(texts, "\t"))
	return t
}

// Flush prints the table.
func (t *Table) Flush() error {
	var aligned, trimmed bytes.Buffer
	columns := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	for _, row := range t.rows {
		fmt.Fprintln(columns, row)
	}
	t.rows = nil
	if err := columns.Flush(); err != nil {
		return err
	}
	for line := range strings.Lines(aligned.String()) {
		trimmed.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
	_, err := trimmed.WriteTo(t.w)
	return err
}

// Progress shows a timeline: events, which stay, and on a terminal one line of
// status below them, which is redrawn. Any goroutine may call its methods.
type Progress struct {
	mu     sync.Mutex
	w      io.Writer
	start  time.Time
	status string
}

// NewProgress starts a timeline now.
func NewProgress(w io.Writer) *Progress { return &Progress{w: w, start: time.Now()} }

// Event prints a line, after the time since the start.
func (p *Progress) Event(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	status := p.status
	p.draw("")
	fmt.Fprintf(p.w, "%6.1fs  %s\n", time.Since(p.start).Seconds(), fmt.Sprintf(format, args...))
	p.draw(status)
}

// Status replaces the line of status. It prints nothing unless the output is a terminal.
func (p *Progress) Status(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.draw(fmt.Sprintf(format, args...))
}

// Done removes the line of status.
func (p *Progress) Done() { p.Status("") }

func (p *Progress) draw(status string) {
	f, ok := p.w.(*os.File)
	if !ok || status == p.status || os.Getenv("TERM") == "dumb" {
		return
	}
	width, _, err := term.GetSize(int(f.Fd()))
	if err != nil {
		return
	}
	p.status = status
	// A line that wraps could not be erased.
	fmt.Fprintf(p.w, "\r\x1b[K%.*s", cmp.Or(width, 80)-1, status)
}
