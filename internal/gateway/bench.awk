# Turns the output of this package's benchmark into the table of docs/benchmarks.md.
BEGIN {
	way["direct"] = "From the plugin"
	way["gateway"] = "Through the gateway"
	way["stalled"] = "Through the gateway, beside a stalled subscriber"
}
/^cpu:/ {
	sub(/ +$/, "")
	print "Measured on: " substr($0, 6) ".\n"
	print "| One state change, to a subscriber | Median | Against direct |"
	print "|---|--:|--:|"
}
/^Benchmark.*median-µs/ {
	split($1, name, /[\/-]/)
	if (!direct) direct = $(NF - 1)
	printf "| %s | %.0f µs | %.1f |\n", way[name[2]], $(NF - 1), $(NF - 1) / direct
}
