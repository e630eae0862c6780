.PHONY: cmcast-frr8 bench-cmcast

cmcast-frr8: ## Run the multicast lab on Debian 12's kernel and FRR 8.4, which has no pim6d
	PILLION_GUEST=always PILLION_GUEST_SUITE=bookworm $(MAKE) integration PKG=./integration/cmcast TESTFLAGS='-v -run Chain -args -ipv4-only'

bench: bench-cmcast
bench-cmcast:
	@scripts/install go
	go test -run '^$$' -bench Joins -benchtime 1x ./plugins/cmcast | awk ' \
		BEGIN { print "| Through four routers | Seconds | Heap of all four, bytes a route |"; print "|---|---|---|" } \
		/^BenchmarkJoins\/cmcast/ { printf "| 100,000 joins, cmcast | %.1f | %d |\n", $$3 / 1e9, $$5 } \
		/^BenchmarkJoins\/gobgp/ { printf "| 100,000 unicast routes, GoBGP | %.1f | %d |\n", $$3 / 1e9, $$5 }' | \
		scripts/splice docs/benchmarks.md cmcast
