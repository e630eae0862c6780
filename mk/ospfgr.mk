.PHONY: matrix matrix-whole-router matrix-non-stop vrf bench bench-ospfgr bench-whole-router bench-non-stop bench-ospfgr-large chaos chaos-ospfgr chaos-ospfgr-clock simulate-non-stop

# As in `make matrix MATRIXFLAGS='-rounds 3 -only "10.3 kill-ospfd"'`.
MATRIXFLAGS ?=
LAB_RUN := go run -exec "$(AS_ROOT) env 'PILLION_BIN=$(BIN)'"

matrix: build ## Measure loss by FRR release, fault, network and authentication (40 minutes)
	@scripts/install lab test
	$(LAB_RUN) ./integration/ospfgr/matrix $(MATRIXFLAGS) | scripts/splice docs/ospfgr-matrix.md matrix

matrix-whole-router: build ## The same for a dual-stack router with BFD and BGP (25 minutes)
	@scripts/install lab test
	$(LAB_RUN) ./integration/ospfgr/matrix -whole-router -parallel 9 $(MATRIXFLAGS) | scripts/splice docs/ospfgr-matrix.md whole-router

matrix-non-stop: build ## The same for non-stop restarts, beside neighbours that do not help (12 minutes)
	@scripts/install lab test
	$(LAB_RUN) ./integration/ospfgr/matrix -non-stop $(MATRIXFLAGS) | scripts/splice docs/ospfgr-matrix.md non-stop

simulate-non-stop: ## Run the stand-in among model routers 10,000 times
	@scripts/install go
	go test -count 1 -v -timeout 60m -run Simulation ./plugins/ospfgr/internal/nonstop -seeds 10000

vrf: build ## Crash ospfd in a VRF, inside QEMU
	@scripts/install lab test
	$(GUEST_RUN) ./integration/ospfgr/vrf
	$(GUEST_RUN) ./integration/ospfgr/vrf -non-stop

bench: bench-ospfgr ## Measure each figure beside its peer, and write docs/benchmarks.md
bench-ospfgr: build
	@scripts/install lab test
	$(LAB_RUN) ./integration/ospfgr/bench | scripts/splice docs/benchmarks.md ospfgr

bench: bench-whole-router
bench-whole-router: build
	@scripts/install lab test
	$(LAB_RUN) ./integration/ospfgr/bench -whole-router | scripts/splice docs/benchmarks.md whole-router

bench: bench-non-stop
bench-non-stop: build
	@scripts/install lab test
	$(LAB_RUN) ./integration/ospfgr/bench -non-stop | scripts/splice docs/benchmarks.md non-stop

bench: bench-ospfgr-large
bench-ospfgr-large: build
	@scripts/install lab test
	$(LAB_RUN) ./integration/ospfgr/bench -large | scripts/splice docs/benchmarks.md ospfgr-large

# As in `make chaos CHAOSFLAGS='-seed 57 -faults 1'`.
CHAOSFLAGS ?=
chaos: chaos-ospfgr ## Try seeded faults and configurations under traffic
chaos-ospfgr: build
	@scripts/install lab
	$(LAB_RUN) ./integration/ospfgr/chaos $(CHAOSFLAGS)
	$(LAB_RUN) ./integration/ospfgr/chaos -non-stop $(CHAOSFLAGS)

chaos: chaos-ospfgr-clock
chaos-ospfgr-clock: build
	@scripts/install lab test
	$(GUEST_RUN) ./integration/ospfgr/chaos -clock -labs 1 -faults 12 $(CHAOSFLAGS)
