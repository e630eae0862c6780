# The router image and containerlab. BASE names a Debian image to build on; see scripts/image.

SUITE ?= bookworm

# $(call build_image,NAME,SUITE)
build_image = $(AS_ROOT) env 'BASE=$(BASE)' SUITE=$(2) scripts/image $(1)

# $(call clab_test,SUITE,FLAGS) is `go test` with containerlab; FLAGS are for integration/clab/run.
clab_test = clab=$$(scripts/tool containerlab); go test -count 1 -p 1 -timeout 60m -tags integration,containerlab \
	-exec "$(AS_ROOT) env 'PATH=$${clab%/*}:$$PATH' 'PILLION_BIN=$(BIN)' '$(CURDIR)/.tools/bin/run' -image pillion-router:$(1) $(2)" $(TESTFLAGS)

.PHONY: image clab-tools clab-test clab-ospfgr clab-fspc clab-cmcast

image: build ## Build the Docker image pillion-router (SUITE=trixie for FRR 10, which cmcast needs)
	@scripts/install docker
	$(call build_image,router,$(SUITE))

clab-tools: build
	@scripts/install lab test docker
	go build -o .tools/bin/ ./integration/clab/run

clab-test: clab-ospfgr clab-fspc clab-cmcast ## Test each .clab.yml, and run the end-to-end scenarios, on containerlab

clab-ospfgr: clab-tools
	$(call build_image,router,bookworm)
	$(call clab_test,bookworm) -run TestOspfgr ./integration/clab
