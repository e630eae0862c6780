.PHONY: bench-cmcast bench-cmcast-provider chaos-cmcast cmcast-hundred cmcast-old-kernel

bench: bench-cmcast
bench-cmcast: build
	@scripts/install lab test
	joins=$$(go test -run '^$$' -bench Joins -benchtime 1x -timeout 30m ./plugins/cmcast) || { echo "$$joins"; exit 1; }; \
		delays=$$($(GUEST_RUN) ./integration/cmcast/bench); \
		{ awk -f plugins/cmcast/bench.awk <<<"$$joins"; echo; echo "$$delays"; } | scripts/splice docs/benchmarks.md cmcast

bench: bench-cmcast-provider
bench-cmcast-provider:
	@scripts/install go
	out=$$(go test -run '^$$' -bench Provider -benchtime 1x -timeout 60m ./plugins/cmcast $(BENCHFLAGS)) || { echo "$$out"; exit 1; }; \
		awk -f plugins/cmcast/provider.awk <<<"$$out" | scripts/splice docs/benchmarks.md cmcast-provider

cmcast-hundred: ## Send one source to 100 PEs through two reflectors
	@$(MAKE) --no-print-directory integration PKG=./integration/cmcast TESTFLAGS='-v -run TestProvider -receivers 100'

cmcast-old-kernel: ## Test cmcast's PE on Linux 6.1, whose VXLAN has no multicast database
	@$(MAKE) --no-print-directory integration PKG=./integration/cmcast TESTFLAGS='-run TestProvider $(TESTFLAGS)' \
		AS_ROOT='$(AS_ROOT) env PILLION_GUEST=always PILLION_GUEST_SUITE=bookworm'

chaos: chaos-cmcast
chaos-cmcast: build
	@scripts/install lab test
	$(GUEST_RUN) ./integration/cmcast/chaos $(CHAOSFLAGS)
