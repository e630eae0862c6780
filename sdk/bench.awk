# Turns the output of this package's benchmarks into the table of docs/benchmarks.md.
BEGIN {
	work["Change/sdk"] = "One state change, to a subscriber"
	work["Change/ygot"] = "The same change found by `ygot.Diff`, with no subscriber"
	work["Set"] = "A Set of one leaf: checked, applied and on disk"
}
function shown(us) { return us < 1000 ? sprintf("%.0f µs", us) : sprintf("%.0f ms", us / 1000) }
/^cpu:/ {
	sub(/ +$/, "")
	print "Measured on: " substr($0, 6) ".\n"
	print "| Work | Entries | Median | Against 1,000 | CPU | Memory an entry |"
	print "|---|--:|--:|--:|--:|--:|"
}
/^Benchmark.*median-µs/ {
	split(substr($1, 10), name, /\/entries=|-/)
	split("", got)
	for (i = 3; i < NF; i += 2) got[$(i + 1)] = $i
	if (!(name[1] in base)) base[name[1]] = got["median-µs"]
	entries = name[2]
	while (entries ~ /[0-9][0-9][0-9][0-9]/) sub(/[0-9][0-9][0-9]($|,)/, ",&", entries)
	printf "| %s | %s | %s | %.1f | %s | %s |\n", work[name[1]], entries, shown(got["median-µs"]),
		got["median-µs"] / base[name[1]], shown(got["cpu-µs"]), "B/entry" in got ? sprintf("%.0f B", got["B/entry"]) : ""
}
