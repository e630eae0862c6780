.PHONY: bench-fspc chaos-fspc random-fspc pictures-fspc

bench: bench-fspc
bench-fspc: ## Time both searches beside gonum's Dijkstra, at 2,500 and 25,000 routers
	@scripts/install go
	go test -run '^$$' -bench Tree -benchtime 2s -timeout 30m ./plugins/fspc/internal/sim | \
		awk -f plugins/fspc/internal/sim/bench.awk | scripts/splice docs/benchmarks.md fspc

FSPC_CHAOSFLAGS = $(patsubst -seed,-fault-seed,$(CHAOSFLAGS)) $(TESTFLAGS)
chaos: chaos-fspc
chaos-fspc: ## Inflict faults in the middle of searches: 200 in one process, then 200 in the lab (CHAOSFLAGS='-seed 7 -faults 1')
	@scripts/install go
	go test -count 1 -v -run Chaos ./plugins/fspc/internal/sim -faults 200 $(FSPC_CHAOSFLAGS)
	@$(MAKE) --no-print-directory integration PKG=./integration/fspc TESTFLAGS='-v -timeout 2h -run Chaos -faults 200 -request-timer 5 -search-rest 1ms $(FSPC_CHAOSFLAGS)'

random-fspc: ## Check both searches against gonum on 3,000 random networks
	@scripts/install go
	go test -run Random -timeout 60m ./plugins/fspc/internal/sim -seeds 3000

pictures: pictures-fspc
pictures-fspc: build ## Draw the demo's trees in docs/images/fspc-tree.svg
	mkdir -p docs/images
	$(BIN)/pillion demo fspc --svg docs/images/fspc-tree.svg >/dev/null
