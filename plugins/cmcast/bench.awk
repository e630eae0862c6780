# Turns the output of BenchmarkJoins into a Markdown table.
BEGIN {
	print "| Through four routers | Routes | Seconds | Live heap, bytes a route | Peak resident, bytes a route |"
	print "|---|--:|--:|--:|--:|"
}

/^BenchmarkJoins\// {
	split($1, name, /[\/-]/)
	for (i = 3; i < NF; i += 2) value[$(i + 1)] = $i
	seconds = value["ns/op"] / 1e9
	if (name[2] == "gobgp")
		printf "| GoBGP, unicast | %d | %.2f | %d | %d |\n", name[3], seconds, value["mean-heap"], value["mean-peak"]
	else
		printf "| cmcast, joins | %d | %.2f | PE %d, CE %d | PE %d, CE %d |\n", name[3], seconds,
			value["pe-heap"], value["ce-heap"], value["pe-peak"], value["ce-peak"]
}
