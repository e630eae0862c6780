.PHONY: bench-fspc fuzz-fspc

bench-fspc: ## Time both searches beside gonum's Dijkstra, at 2,500 and 25,000 routers
	@scripts/install go
	go test -run '^$$' -bench Tree -benchtime 2s -timeout 30m ./plugins/fspc/internal/sim

FUZZTIME ?= 1m

fuzz-fspc: ## Check both searches on 3,000 random networks, and fuzz each of fspc's parsers for FUZZTIME
	@scripts/install go
	go test -run Random -timeout 60m ./plugins/fspc/internal/sim -seeds 3000
	go test -run '^$$' -fuzztime $(FUZZTIME) -fuzz FuzzDecode ./wire/pcep
	go test -run '^$$' -fuzztime $(FUZZTIME) -fuzz FuzzTE ./wire/ospf
	go test -run '^$$' -fuzztime $(FUZZTIME) -fuzz FuzzRequest ./plugins/fspc/internal/query
	go test -run '^$$' -fuzztime $(FUZZTIME) -fuzz FuzzAFaultyPeer ./plugins/fspc/internal/search
