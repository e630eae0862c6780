.PHONY: bench-cmcast chaos-cmcast

# The guest needs no root.
GUEST_RUN := PILLION_BIN=$(BIN) go run

bench: bench-cmcast
bench-cmcast: build
	joins=$$(go test -run '^$$' -bench Joins -benchtime 1x -timeout 30m ./plugins/cmcast) || { echo "$$joins"; exit 1; }; \
		delays=$$($(GUEST_RUN) ./integration/cmcast/bench); \
		{ awk -f plugins/cmcast/bench.awk <<<"$$joins"; echo; echo "$$delays"; } | scripts/splice docs/benchmarks.md cmcast

chaos: chaos-cmcast
chaos-cmcast: build
	$(GUEST_RUN) ./integration/cmcast/chaos $(CHAOSFLAGS)
