.PHONY: matrix bench bench-ospfgr chaos chaos-ospfgr

# As in `make matrix MATRIXFLAGS='-rounds 3 -only "10.3 kill-ospfd"'`.
MATRIXFLAGS ?=
LAB_RUN := go run -exec "$(AS_ROOT) env 'PILLION_BIN=$(BIN)'"

matrix: build ## Measure loss by FRR release, fault, network and authentication (over half an hour)
	@scripts/install lab test
	$(LAB_RUN) ./integration/ospfgr/matrix $(MATRIXFLAGS) | scripts/splice docs/ospfgr-matrix.md matrix
