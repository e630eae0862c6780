// Package frrconf reads FRR's configuration, as a daemon prints it or as a person wrote it,
// into lines that can be compared. It knows the blocks and the spellings, and nothing of what
// a line does. Packages frr and coverage call it on any goroutine, and it never blocks.
package frrconf

import (
	"regexp"
	"strings"
)

// A Line is a command, with the top-level block that it is in. A block's own
// line has no Text, and a global command has no Block.
type Line struct{ Block, Text string }

// String returns the line as in "router ospf > redistribute static".
func (l Line) String() string {
	if l.Block == "" || l.Text == "" {
		return l.Block + l.Text
	}
	return l.Block + " > " + l.Text
}

var secret = regexp.MustCompile(`(?i)(\S*(?:key|password|secret|md5|authentication)\S*) .+`)

// Redacted is String without anything that may be a key or a password.
func (l Line) Redacted() string {
	l.Text = secret.ReplaceAllString(l.Text, "$1 ...")
	return l.String()
}

var (
	opener = regexp.MustCompile(`^(int\w* \S+( vrf \S+)?|router \S+.*|vrf \S+|route-map \S+ (permit|deny) \d+|key chain \S+|line vty|` +
		`bfd|mpls ldp|segment-routing|rpki|(l2vpn|pbr-map|nexthop-group|pseudowire) .+)$`)
	global = regexp.MustCompile(`^(no )?(frr|hostname|domainname|log|debug|service|password|enable password|banner|agentx|zebra|fpm|access-list|` +
		`bgp (community|extcommunity|large-community|as-path)\S*|ip(v6)? (forwarding|prefix-list|access-list))( |$)`)
	// perVRF commands are global, unless they are in a VRF's block.
	perVRF = regexp.MustCompile(`^(no )?(ip(v6)? (route|protocol|nht|router-id|import-table)|router-id) `)
	// flat blocks hold no command that looks like one of the above.
	flat = regexp.MustCompile(`^(interface |router ospf|vrf |route-map |key chain |line vty)`)
	key  = regexp.MustCompile(`^key \d+$`)
)

// Parse returns the lines of a configuration, in order and in FRR's own
// spelling. FRR ignores indentation, and leaves a block at the first command
// that does not belong in it; so does Parse, for the commands that it knows.
func Parse(config string) []Line {
	var p parser
	for line := range strings.Lines(config) {
		text := strings.Join(strings.Fields(line), " ")
		if text != "" && text[0] != '!' && text[0] != '#' && text != "Current configuration:" {
			p.read(text, line[0] == ' ' || line[0] == '\t')
		}
	}
	return respell(p.lines)
}

type parser struct {
	lines []Line
	block string
	// key is the key of a chain that the lines are in.
	key string
	// indented says that the block's lines are, so that one that is not ends it.
	indented bool
	// unknown is the last line, if it may have opened a block that Parse does not know.
	unknown string
}

func (p *parser) read(text string, indented bool) {
	unknown := p.unknown
	p.unknown = ""
	mayLeave := !indented || p.block == "" || flat.MatchString(p.block)
	switch {
	case text == "end" || text == "exit-vrf" || text == "exit" && !indented && p.key == "":
		p.enter("")
	case text == "exit" || text == "quit" || strings.HasPrefix(text, "exit-"):
		p.key = ""
	case mayLeave && opener.MatchString(text):
		p.enter(text)
		p.lines = append(p.lines, Line{Block: text})
	case mayLeave && p.isGlobal(text):
		p.enter("")
		p.lines = append(p.lines, Line{Text: text})
	case strings.HasPrefix(p.block, "key chain ") && key.MatchString(text):
		p.key = text + " "
	case p.block == "" && indented && unknown != "":
		p.enter(unknown)
		p.lines[len(p.lines)-1] = Line{Block: unknown}
		p.read(text, indented)
	case p.block == "" || p.indented && !indented && !p.takes(text):
		p.enter("")
		p.lines, p.unknown = append(p.lines, Line{Text: text}), text
	default:
		p.lines, p.indented = append(p.lines, Line{Block: p.block, Text: p.key + text}), indented
	}
}

func (p *parser) enter(block string) { p.block, p.key, p.indented = block, "", false }

func (p *parser) isGlobal(text string) bool {
	return global.MatchString(text) || perVRF.MatchString(text) && !p.takes(text)
}

// takes reports whether a command surely belongs in the block, however it is indented.
func (p *parser) takes(text string) bool {
	kind, _, _ := strings.Cut(p.block, " ")
	switch {
	case kind == "vrf":
		return perVRF.MatchString(text)
	case kind == "router":
		return routerCommand.MatchString(text)
	case strings.HasPrefix(kind, "int"):
		return interfaceCommand.MatchString(text)
	}
	return false
}

var (
	routerCommand    = regexp.MustCompile(`^(no )?(router-id|ospf6?|bgp|address-family|update-delay|network|area|redistribute|neighbor|passive-interface|capability|graceful-restart|timers|default-information)\b`)
	interfaceCommand = regexp.MustCompile(`^(no )?(ip(v6)? (ospf6?|address|nd)|description|shutdown)\b`)
)
