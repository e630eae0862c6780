.PHONY: bench bench-sdk

bench: bench-sdk

bench-sdk: ## Measure a gNMI state change and a Set, at several sizes
	@scripts/install go
	table=$$(go test -run '^$$' -bench . -benchtime 5s -timeout 30m ./sdk | awk -f sdk/bench.awk) && \
		scripts/splice docs/benchmarks.md sdk <<<"$$table"
