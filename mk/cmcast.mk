.PHONY: bench-cmcast

bench: bench-cmcast
bench-cmcast:
	@scripts/install go
	go test -run '^$$' -bench Joins -benchtime 1x ./plugins/cmcast | awk ' \
		BEGIN { print "| Through four routers | Seconds | Heap of all four, bytes a route |"; print "|---|---|---|" } \
		/^BenchmarkJoins\/cmcast/ { printf "| 100,000 joins, cmcast | %.1f | %d |\n", $$3 / 1e9, $$5 } \
		/^BenchmarkJoins\/gobgp/ { printf "| 100,000 unicast routes, GoBGP | %.1f | %d |\n", $$3 / 1e9, $$5 }' | \
		scripts/splice docs/benchmarks.md cmcast
