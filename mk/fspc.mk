.PHONY: bench-fspc bench-fspc-reroute depth-fspc chaos-fspc random-fspc mpls-fspc pictures-fspc

bench: bench-fspc bench-fspc-reroute
bench-fspc: ## Time both searches beside gonum's Dijkstra, at 2,500 and 25,000 routers
	@scripts/install go
	go test -run '^$$' -bench Tree -benchtime 2s -timeout 30m ./plugins/fspc/internal/sim | \
		awk -f plugins/fspc/internal/sim/bench.awk | scripts/splice docs/benchmarks.md fspc

bench-fspc-reroute: ## Time the update of 10,000 delegated paths after a cut, beside gonum's Dijkstra
	@scripts/install go
	go test -run '^$$' -bench Reroute -benchtime 3x -timeout 30m ./plugins/fspc/internal/sim | \
		awk -f plugins/fspc/internal/sim/reroute.awk | scripts/splice docs/benchmarks.md fspc-reroute

depth-fspc: ## Count the pairs of routers that have an SR path of 4 labels, and of 10 (NETWORK=/path/to/network.json)
	@scripts/install go
	go test -run '^$$' -bench Depth -benchtime 1x -timeout 60m ./plugins/fspc/internal/sim -network '$(NETWORK)'

FSPC_CHAOSFLAGS = $(patsubst -seed,-fault-seed,$(CHAOSFLAGS)) $(TESTFLAGS)
chaos: chaos-fspc
chaos-fspc: ## Inflict faults in the middle of searches: 200 in one process, then 200 in the lab (CHAOSFLAGS='-seed 7 -faults 1')
	@scripts/install go
	go test -count 1 -v -run Chaos ./plugins/fspc/internal/sim -faults 200 $(FSPC_CHAOSFLAGS)
	@$(MAKE) --no-print-directory integration PKG=./integration/fspc TESTFLAGS='-v -timeout 2h -run Chaos -faults 200 -request-timer 5 -search-rest 1ms $(FSPC_CHAOSFLAGS)'

random-fspc: ## Check the searches against gonum and brute force on 3,000 random networks
	@scripts/install go
	go test -run Random -timeout 60m ./plugins/fspc/internal/sim -seeds 3000

mpls-fspc: build ## Send MPLS packets along pathd's policy across three domains, inside QEMU
	@scripts/install lab test
	$(GUEST_RUN) ./integration/fspc/mpls

pictures: pictures-fspc
pictures-fspc: build ## Draw the demo's trees in docs/images/fspc-tree.svg
	mkdir -p docs/images
	$(BIN)/pillion demo fspc --svg docs/images/fspc-tree.svg >/dev/null
