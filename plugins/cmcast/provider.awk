# Turns the output of BenchmarkProvider into a Markdown table.
BEGIN {
	print "| Core | PEs | Sessions of a PE | Routes that a PE holds | Memberships that it holds | Seconds | VRFs disturbed by a dead reflector |"
	print "|---|--:|--:|--:|--:|--:|--:|"
	title["reflectors"] = "Two reflectors"
	title["constrained_mesh"] = "Full mesh"
	title["mesh"] = "Full mesh, no RT Constraint"
}

/^BenchmarkProvider\// {
	split($1, name, /[\/-]/)
	value["disturbed"] = "-"
	for (i = 3; i < NF; i += 2) value[$(i + 1)] = $i
	printf "| %s | %d | %d | %d | %d | %.1f | %s |\n", title[name[2]], value["PEs"], value["sessions"], value["routes"],
		value["memberships"], value["ns/op"] / 1e9, value["disturbed"]
}
