# Turn the output of fspc's BenchmarkReroute into a Markdown table.
/^BenchmarkReroute\// {
	split($1, name, "[/-]")
	for (i = 3; i < NF; i += 2) v[$(i + 1)] = $i
	rows = rows sprintf("| %s | %d | %.0f | %.0f |\n", name[2], v["updates"], v["ns/op"] / 1e6, v["gonum-ns"] / 1e6)
}
/FAIL|_test\.go/ { print >"/dev/stderr" }
/^PASS/ {
	print "| Head-ends | Updates | Time, ms | gonum's time, ms |"
	print "|---|---|---|---|"
	printf "%s", rows
}
