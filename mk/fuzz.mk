.PHONY: fuzz

# As in `make fuzz FUZZTIME=30s PKG=./wire/...`.
FUZZTIME ?= 10m

# While Go shrinks an input it tries no other, by default for a minute, and the run looks stalled.
fuzz: ## Run every fuzz target for FUZZTIME (10m); a finding is saved in the package's testdata
	@scripts/install go
	@failed=; for dir in $$(go list -f '{{.Dir}}' $(or $(PKG),./...)); do \
		for target in $$(sed -nE 's/^func (Fuzz\w*)\(.*/\1/p' "$$dir"/*_test.go 2>/dev/null); do \
			echo "== $$target in $${dir#$(CURDIR)/}"; \
			go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 100x $(TESTFLAGS) "$$dir" || failed+=" $$target"; \
		done; \
	done; [ -z "$$failed" ] || { echo "failed:$$failed" >&2; exit 1; }
