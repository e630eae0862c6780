# Turn the output of fspc's BenchmarkTree into a Markdown table. Each gonum row is the peer of the rows after it.
/^BenchmarkTree\// {
	split($1, name, "/")
	sub(/-[0-9]+$/, "", name[5])
	gsub(/_/, " ", name[5])
	delete v
	for (i = 3; i < NF; i += 2) v[$(i + 1)] = $i
	if (name[5] == "gonum") peer = v["cpu-ns/op"]
	rows = rows sprintf("| %s, %s, %s | %s | %.1f | %.1f | %.1f | %s | %s | %.1f |\n", name[2], name[3], name[4], name[5],
		v["ns/op"] / 1e6, v["cpu-ns/op"] / 1e6, v["cpu-ns/op"] / peer,
		v["messages"] ? v["messages"] + 0 : "", v["wire-B"] ? sprintf("%.2f", v["wire-B"] / 1e6) : "", v["B/op"] / 1e6)
}
/FAIL|_test\.go/ { print >"/dev/stderr" }
/^PASS/ {
	print "| Domains, routers, leaves | Search | Time, ms | CPU, ms | CPU / gonum's | Messages | Sent, MB | Allocated, MB |"
	print "|---|---|---|---|---|---|---|---|"
	printf "%s", rows
}
