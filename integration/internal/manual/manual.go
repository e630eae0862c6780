// Package manual runs the transcripts of the manual, and compares their output with the page's.
// End-to-end tests call it on their own goroutine, and it blocks for as long as the commands do.
//
// A transcript is a code block of the language "console". A line "$ COMMAND" is a command, and
// "NODE$ COMMAND" is one for a named router. A command goes on after a backslash, and on lines that
// begin with "> ". The lines up to the next command are its output. Blank lines and the width of
// spaces are not compared.
//
// Comments on the lines just above a block, which a reader does not see, change how it is run:
//
//	<!-- varies: REGEXP -->  Text that matches may differ, if it still matches. For times and counters.
//	<!-- wait -->            The last command is repeated until it gives the page's output.
//	<!-- fails -->           The last command must fail. Every other command must succeed.
package manual

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/pillion-net/pillion/internal/lab"
)

// A Shell runs a command on a node, which is "" after a bare "$". It returns standard output and
// standard error together, and an error if the exit status is not 0.
type Shell func(ctx context.Context, node, command string) (string, error)

// A Section is the code blocks between a heading and the next heading of any level.
type Section []Block

// A Block is a fenced code block.
type Block struct {
	Language string
	Text     string

	wait, fails bool
	varies      []*regexp.Regexp
}

var (
	directive = regexp.MustCompile(`^<!-- (wait|fails|varies: (.+)) -->$`)
	prompt    = regexp.MustCompile(`^([\w-]*)\$ (.+)`)
)

// Follow runs the transcripts under a heading of a page, in order, up to the first difference.
func Follow(ctx context.Context, page, heading string, shell Shell) error {
	section, err := Read(page, heading)
	if err != nil {
		return err
	}
	if err := section.Run(ctx, shell); err != nil {
		return fmt.Errorf("%s, %q: %w", page, heading, err)
	}
	return nil
}

// Read returns the blocks under a heading of a page. There is at least one.
func Read(page, heading string) (Section, error) {
	text, err := os.ReadFile(page)
	if err != nil {
		return nil, err
	}
	var section Section
	var b Block
	var under, fenced bool
	for line := range strings.SplitSeq(string(text), "\n") {
		language, fence := strings.CutPrefix(line, "```")
		switch d := directive.FindStringSubmatch(line); {
		case fence && fenced:
			if under {
				section = append(section, b)
			}
			b, fenced = Block{}, false
		case fence:
			b.Language, fenced = language, true
		case fenced:
			b.Text += line + "\n"
		case strings.HasPrefix(line, "#"):
			under = strings.TrimLeft(line, "# ") == heading
		case d == nil:
			b = Block{}
		case d[1] == "wait":
			b.wait = true
		case d[1] == "fails":
			b.fails = true
		default:
			varies, err := regexp.Compile(d[2])
			if err != nil {
				return nil, fmt.Errorf("%s: %w", page, err)
			}
			b.varies = append(b.varies, varies)
		}
	}
	if len(section) == 0 {
		return nil, fmt.Errorf("%s has no code block under %q", page, heading)
	}
	return section, nil
}

// Run runs the section's transcripts, and passes over its other blocks. It fails if there is no command.
func (s Section) Run(ctx context.Context, shell Shell) error {
	result := errors.New("no transcript")
	for _, b := range s {
		steps := b.steps()
		for i, st := range steps {
			last := i == len(steps)-1
			try := func() error { return b.check(ctx, shell, st, last && b.fails) }
			if last && b.wait {
				result = lab.Eventually(ctx, try)
			} else {
				result = try()
			}
			if result != nil {
				return result
			}
		}
	}
	return result
}

// A step is a command, and the output that the page gives for it.
type step struct{ node, command, output string }

func (b Block) steps() []step {
	if b.Language != "console" {
		return nil
	}
	var steps []step
	for line := range strings.SplitSeq(b.Text, "\n") {
		if m := prompt.FindStringSubmatch(line); m != nil {
			steps = append(steps, step{node: m[1], command: m[2]})
			continue
		}
		if len(steps) == 0 {
			continue
		}
		st := &steps[len(steps)-1]
		rest, continued := strings.CutPrefix(line, "> ")
		if st.output == "" && (continued || strings.HasSuffix(st.command, `\`)) {
			st.command += "\n" + rest
		} else {
			st.output += line + "\n"
		}
	}
	return steps
}

func (b Block) check(ctx context.Context, shell Shell, st step, mustFail bool) error {
	got, err := shell(ctx, st.node, st.command)
	switch {
	case err != nil && !mustFail:
		return fmt.Errorf("%s$ %s\n%sfailed: %w", st.node, st.command, got, err)
	case err == nil && mustFail:
		return fmt.Errorf("%s$ %s\n%ssucceeded, and the page says that it fails", st.node, st.command, got)
	case b.normalise(got) != b.normalise(st.output):
		return fmt.Errorf("%s$ %s\n%s-- but the page has --\n%s", st.node, st.command, got, st.output)
	}
	return nil
}

// normalise masks what may vary, and drops blank lines and the width of spaces.
func (b Block) normalise(output string) string {
	var lines []string
	for line := range strings.SplitSeq(output, "\n") {
		line = strings.Join(strings.Fields(line), " ")
		for _, varies := range b.varies {
			line = varies.ReplaceAllLiteralString(line, "\x00")
		}
		if line != "" {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "\n")
}
