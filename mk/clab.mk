# The router image and containerlab. BASE names a Debian image to build on; see scripts/image.

SUITE ?= bookworm

# $(call build_image,NAME,SUITE)
build_image = $(AS_ROOT) env 'BASE=$(BASE)' SUITE=$(2) scripts/image $(1)

# $(call clab_test,SUITE,FLAGS) is `go test` with containerlab; FLAGS are for integration/clab/run.
clab_test = clab=$$(scripts/tool containerlab); go test -count 1 -p 1 -timeout 60m -tags integration,containerlab \
	-exec "$(AS_ROOT) env 'PATH=$${clab%/*}:$$PATH' 'PILLION_BIN=$(BIN)' '$(CURDIR)/.tools/bin/run' -image pillion-router:$(1) $(2)" $(TESTFLAGS)

.PHONY: image clab-tools clab-test clab-ci

image: build ## Build the Docker image pillion-router (SUITE=trixie for FRR 10, which cmcast needs)
	@scripts/install docker
	$(call build_image,router,$(SUITE))

clab-tools: build
	@scripts/install lab test docker
	go build -o .tools/bin/ ./integration/clab/run
	$(call build_image,router,bookworm)

clab-ci: clab-tools ## Deploy and test ospfgr.clab.yml alone
	$(call clab_test,bookworm) -run TestOspfgr ./integration/clab

clab-test: clab-tools ## Deploy and test each .clab.yml, then run the end-to-end scenarios on containerlab
	$(call build_image,router,trixie)
	$(call clab_test,bookworm) -run 'TestOspfgr|TestFspc' ./integration/clab
	$(call clab_test,trixie,-multicast) -run TestCmcast ./integration/clab
	$(call clab_test,bookworm) -parallel 1 -run 'TestZeroLoss|TestTrees' ./integration/ospfgr ./integration/fspc
	$(call clab_test,trixie,-multicast) -run TestChain ./integration/cmcast
