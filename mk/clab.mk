# The router image and containerlab. BASE names a Debian image to build on; see scripts/image.

SUITE ?= bookworm

# $(call build_image,NAME,SUITE)
build_image = $(AS_ROOT) env 'BASE=$(BASE)' SUITE=$(2) scripts/image $(1)

# $(call docker_test,TAGS,FLAGS) is `go test` through integration/clab/run, which takes the FLAGS. A lab limits its own time,
# by a clock that load does not advance in the guest; go test's limit is by the machine's clock, and only for a guest that hangs.
docker_test = go test -count 1 -timeout 2h -tags $(1) \
	-exec "$(AS_ROOT) env 'PILLION_BIN=$(BIN)' '$(CURDIR)/.tools/bin/run' $(2)" $(TESTFLAGS)

# $(call clab_test,SUITE,FLAGS) is docker_test with containerlab.
clab_test = clab=$$(scripts/tool containerlab); \
	$(call docker_test,integration$(comma)containerlab,-containerlab '$$clab' -image pillion-router:$(1) $(2))
comma := ,

.PHONY: image docker-runner clab-bookworm clab-ci clab-ospfgr clab-fspc clab-cmcast clab-test

image: build ## Build the Docker image pillion-router (SUITE=trixie for FRR 10, which cmcast needs)
	@scripts/install docker
	$(call build_image,router,$(SUITE))

docker-runner: build
	@scripts/install lab test docker
	go build -o .tools/bin/ ./integration/clab/run

clab-bookworm: docker-runner
	$(call build_image,router,bookworm)

clab-ci: clab-bookworm ## Deploy and test ospfgr.clab.yml alone
	$(call clab_test,bookworm) -run TestOspfgr ./integration/clab

clab-ospfgr: clab-ci
	$(call clab_test,bookworm) -parallel 1 -run TestZeroLoss ./integration/ospfgr

clab-fspc: clab-bookworm
	$(call clab_test,bookworm) -run TestFspc ./integration/clab
	$(call clab_test,bookworm) -parallel 1 -run TestTrees ./integration/fspc

clab-cmcast: docker-runner
	$(call build_image,router,trixie)
	$(call clab_test,trixie,-multicast) -run TestCmcast ./integration/clab
	$(call clab_test,trixie,-multicast) -run TestChain ./integration/cmcast

clab-test: clab-ospfgr clab-fspc clab-cmcast ## Deploy and test each .clab.yml, and run the end-to-end scenarios on containerlab
