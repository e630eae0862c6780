package frrconf

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// aliases rewrite, in order, the other ways to type a command into the one that FRR prints.
var aliases = []struct {
	from *regexp.Regexp
	to   string
}{
	{regexp.MustCompile(`^int\w* (\S+)( vrf \S+)?`), "interface $1"},
	{regexp.MustCompile(`^(router ospf6?) vrf default\b`), "$1"},
	{regexp.MustCompile(`^router ospf6[^>]*> interface (\S+) (area \S+)`), "interface $1 > ipv6 ospf6 $2"},
	{regexp.MustCompile(` bfd \d+ \d+ \d+$`), " bfd"},
	{regexp.MustCompile(`^(vrf \S+ > )?router-id `), "${1}ip router-id "},
	{regexp.MustCompile(`^(ip(?:v6)? (?:route|router-id) .*?) vrf (\S+)(.*)`), "vrf $2 > $1$3"},
	{regexp.MustCompile(`^vrf default > `), ""},
	{regexp.MustCompile(`^(router ospf[^>]*> )(router-id|write-multiplier) `), "${1}ospf $2 "},
	{regexp.MustCompile(`^(router ospf[^>]*> )redis\w* `), "${1}redistribute "},
	{regexp.MustCompile(`> ospf opaque-lsa$`), "> capability opaque"},
	{regexp.MustCompile(`> ospf rfc1583compatibility$`), "> compatible rfc1583"},
	{regexp.MustCompile(`^(interface \S+ > )ospf `), "${1}ip ospf "},
	{regexp.MustCompile(`^(interface \S+ > multicast) enable$`), "$1"},
	{regexp.MustCompile(`^router ospf[^>]*> (no )?passive-interface (\S+)`), "interface $2 > ${1}ip ospf passive"},
	{regexp.MustCompile(`^((?:ip |ipv6 )?(?:prefix|access)-list .*) (le \d+) (ge \d+)$`), "$1 $3 $2"},
	{regexp.MustCompile(`^(access-list .* (?:permit|deny)) host (\S+)$`), "$1 $2"},
	{regexp.MustCompile(`^((?:vrf \S+ > )?ip(?:v6)? route .*) (?i:null0)\b`), "$1 blackhole"},
}

var (
	passiveDefault = regexp.MustCompile(`^router ospf[^>]*> passive-interface default$`)
	listEntry      = regexp.MustCompile(`^((?:ip |ipv6 )?(?:prefix|access)-list \S+) (?:seq (\d+) )?((?:permit|deny) .*)`)
	maskedRoute    = regexp.MustCompile(`^(ip route [\d.]+) ([\d.]+)( .*)`)
	areaNumber     = regexp.MustCompile(`^((?:network \S+ |ip ospf (?:\d+ )?|ipv6 ospf6 )?area) (\d+)( .*|$)`)
	prefixed       = regexp.MustCompile(`^(ip(v6)? (route|prefix-list|access-list)|access-list|network|aggregate-address|summary-address|area \S+ range) `)
)

func respell(lines []Line) []Line {
	lastEntry := map[string]int{}
	for at, l := range lines {
		if text := l.String(); !passiveDefault.MatchString(text) {
			for _, alias := range aliases {
				if alias.from.MatchString(text) {
					text = alias.from.ReplaceAllString(text, alias.to)
				}
			}
			switch block, command, nested := strings.Cut(text, " > "); {
			case l.Text == "":
				l.Block = text
			case nested:
				l = Line{block, command}
			default:
				l = Line{Text: text}
			}
		}
		l.Text = respellNumbers(numberEntry(l.Text, lastEntry))
		lines[at] = l
	}
	return lines
}

// numberEntry gives an entry of a list the sequence number that FRR would.
func numberEntry(text string, last map[string]int) string {
	m := listEntry.FindStringSubmatch(text)
	if m == nil {
		return text
	}
	sequence, err := strconv.Atoi(m[2])
	if err != nil {
		sequence = last[m[1]] + 5
	}
	last[m[1]] = max(last[m[1]], sequence)
	return fmt.Sprintf("%s seq %d %s", m[1], sequence, m[3])
}

// respellNumbers writes an area as a dotted quad, and an address or a prefix in its canonical form.
func respellNumbers(text string) string {
	if m := areaNumber.FindStringSubmatch(text); m != nil {
		n, _ := strconv.ParseUint(m[2], 10, 32)
		text = fmt.Sprintf("%s %d.%d.%d.%d%s", m[1], byte(n>>24), byte(n>>16), byte(n>>8), byte(n), m[3])
	}
	if m := maskedRoute.FindStringSubmatch(text); m != nil {
		ones, _ := net.IPMask(net.ParseIP(m[2]).To4()).Size()
		text = fmt.Sprintf("%s/%d%s", m[1], ones, m[3])
	}
	words, masked := strings.Split(text, " "), prefixed.MatchString(text)
	for at, word := range words {
		if !strings.ContainsAny(word, "/:") {
			continue
		}
		if prefix, err := netip.ParsePrefix(word); err == nil && masked {
			words[at] = prefix.Masked().String()
		} else if err == nil {
			words[at] = prefix.String()
		} else if address, err := netip.ParseAddr(word); err == nil {
			words[at] = address.String()
		}
	}
	return strings.Join(words, " ")
}

// takesName matches a keyword that a name or a secret follows.
var takesName = regexp.MustCompile(`^(.*-(map|list|key|chain|string)|md5|prefix|address|call)$`)

// abbreviates reports whether short is full, with any keywords cut short.
func abbreviates(short, full Line) bool {
	previous := ""
	return short.Block == full.Block && slices.EqualFunc(strings.Fields(short.Text), strings.Fields(full.Text), func(s, f string) bool {
		isKeyword := strings.Trim(f, "abcdefghijklmnopqrstuvwxyz-") == "" && !takesName.MatchString(previous)
		previous = f
		return s == f || isKeyword && strings.HasPrefix(f, s)
	})
}
