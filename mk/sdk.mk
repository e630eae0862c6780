.PHONY: bench bench-sdk bench-gateway

bench: bench-sdk bench-gateway

bench-sdk: ## Measure a gNMI state change and a Set, at several sizes
	@scripts/install go
	table=$$(go test -run '^$$' -bench . -benchtime 5s -timeout 30m ./sdk | awk -f sdk/bench.awk) && \
		scripts/splice docs/benchmarks.md sdk <<<"$$table"

bench-gateway: ## Measure a state change through the gateway, beside one from the plugin
	@scripts/install go
	table=$$(go test -run '^$$' -bench . -benchtime 50000x -timeout 30m ./internal/gateway | awk -f internal/gateway/bench.awk) && \
		scripts/splice docs/benchmarks.md gateway <<<"$$table"
