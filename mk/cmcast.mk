.PHONY: bench-cmcast chaos-cmcast

bench: bench-cmcast
bench-cmcast: build
	@scripts/install lab test
	joins=$$(go test -run '^$$' -bench Joins -benchtime 1x -timeout 30m ./plugins/cmcast) || { echo "$$joins"; exit 1; }; \
		delays=$$($(GUEST_RUN) ./integration/cmcast/bench); \
		{ awk -f plugins/cmcast/bench.awk <<<"$$joins"; echo; echo "$$delays"; } | scripts/splice docs/benchmarks.md cmcast

chaos: chaos-cmcast
chaos-cmcast: build
	@scripts/install lab test
	$(GUEST_RUN) ./integration/cmcast/chaos $(CHAOSFLAGS)
