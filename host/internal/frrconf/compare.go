package frrconf

import (
	"regexp"
	"slices"
	"strings"
)

var (
	// withOptions matches the head of a command whose options come in any
	// order, and may be spread over several lines.
	withOptions = regexp.MustCompile(`^(redistribute \S+( \d+)?|default-information originate|area \S+ (stub|nssa|range \S+|virtual-link \S+)|` +
		`(neighbor|peer) \S+|(ip ospf|ipv6 ospf6) bfd|aggregate-address \S+|summary-address \S+|distance ospf|ip(v6)? route \S+ \S+)( |$)`)
	takesValue = regexp.MustCompile(`^(metric|metric-type|route-map|cost|substitute|tag|table|priority|\w+-(interval|delay|window|area|vrf)|external|` +
		`authentication-key|message-digest-key|md5)$`)

	// defaults are settings that FRR has anyway, and prints in some releases only.
	defaults = regexp.MustCompile(`^(?:interface \S+|vrf \S+|` +
		`interface \S+ > (?:no shutdown|link-detect|enable|ipv6 nd suppress-ra|no ip ospf (?:mtu-ignore|bfd)|ip ospf (?:network broadcast|` +
		`hello-interval 10|dead-interval 40|priority 1|retransmit-interval 5|retransmit-window 50|transmit-delay 1))|` +
		`interface \S+ > ipv6 ospf6 (?:network broadcast|hello-interval 10|dead-interval 40|priority 1|retransmit-interval 5|transmit-delay 1|instance-id 0)|` +
		`router ospf[^>]*> (?:ospf abr-type cisco|auto-cost reference-bandwidth 100|distance 110|refresh timer 10|proactive-arp|` +
		`ospf write-multiplier 20|aggregation timer 5|no (?:compatible rfc1583|passive-interface default)|` +
		`timers (?:throttle spf 0 50 5000|throttle lsa all 5000|lsa min-arrival 1000)|area \S+ (?:default-cost 1|shortcut default|` +
		`nssa translate-candidate|range \S+ advertise)|(?:redistribute|default-information) .* metric-type 2|` +
		`neighbor \S+ (?:priority 0|poll-interval 60)|area \S+ virtual-link \S+ ` +
		`(?:hello-interval 10|dead-interval 40|retransmit-interval 5|retransmit-window 50|transmit-delay 1))|` +
		`(?:vrf \S+ > )?ip(?:v6)? route \S+ \S+ 1)$`)
	// implied are defaults of some releases or builds. Only there are they not printed.
	implied = regexp.MustCompile(`(?:^|> )(?:(?:no )?ip(?:v6)? nht resolve-via-default|maximum-paths (?:64|128|256)|capability opaque)$`)
)

// settings splits lines into one for each option, and leaves out the defaults.
func settings(lines []Line) []Line {
	allPassive := slices.ContainsFunc(lines, func(l Line) bool { return l.Text == "passive-interface default" })
	var all []Line
	for _, l := range lines {
		if l.Text == "ip ospf passive" && allPassive || l.Text == "no ip ospf passive" && !allPassive {
			continue
		}
		head := strings.TrimSpace(withOptions.FindString(l.Text))
		if head == "" {
			all = append(all, l)
			continue
		}
		all = append(all, Line{l.Block, head})
		for options := strings.Fields(l.Text[len(head):]); len(options) > 0; {
			n := 1
			if takesValue.MatchString(options[0]) {
				n = min(2, len(options))
			}
			all, options = append(all, Line{l.Block, head + " " + strings.Join(options[:n], " ")}), options[n:]
		}
	}
	return slices.DeleteFunc(all, func(l Line) bool { return defaults.MatchString(l.String()) })
}

// Compare returns the settings that only the running configuration has, and
// those that only the saved one has.
func Compare(running, saved []Line) (onlyRunning, onlySaved []Line) {
	running, saved = settings(running), settings(saved)
	onlyRunning, onlySaved = without(running, saved), without(saved, running)
	// Pairing is quadratic. Beyond so many differences it would not change the answer.
	const mostPairs = 1 << 16
	mayPair := len(onlyRunning)*len(onlySaved) <= mostPairs
	onlySaved = slices.DeleteFunc(onlySaved, func(short Line) bool {
		if mayPair {
			if at := slices.IndexFunc(onlyRunning, func(full Line) bool { return abbreviates(short, full) }); at >= 0 {
				onlyRunning = slices.Delete(onlyRunning, at, at+1)
				return true
			}
		}
		return implied.MatchString(short.String())
	})
	return withoutHeads(onlyRunning), withoutHeads(onlySaved)
}

// withoutHeads leaves out a command that is listed again with an option.
func withoutHeads(lines []Line) (rest []Line) {
	for at, l := range lines {
		if next := lines[min(at+1, len(lines)-1)]; l.Text == "" || next.Block != l.Block || !strings.HasPrefix(next.Text, l.Text+" ") {
			rest = append(rest, l)
		}
	}
	return rest
}

// without returns, once each, the lines of a that b lacks.
func without(a, b []Line) (rest []Line) {
	seen := make(map[Line]bool, len(b))
	for _, l := range b {
		seen[l] = true
	}
	for _, l := range a {
		if !seen[l] {
			rest, seen[l] = append(rest, l), true
		}
	}
	return rest
}
