# The Debian packages and the SONiC extension.

ARCHES ?= amd64 arm64

.PHONY: package sonic test-packages package-test package-test-cmcast

package: build ## Build the .deb files for amd64 and arm64 into dist/
	rm -f dist/pillion_*.deb
	for arch in $(ARCHES); do scripts/package $$arch dist; done

sonic: build ## Build the SONiC extension, for this machine's architecture, into dist/
	@scripts/install docker
	$(call build_image,sonic,bookworm)
	mkdir -p dist
	$(AS_ROOT) docker save pillion-sonic:bookworm | gzip >dist/pillion-sonic.gz

# Two versions, for the upgrade.
test-packages: build
	@scripts/install lab test docker
	for version in 0.0.1 0.0.2; do PACKAGE_VERSION=$$version scripts/package "$$(go env GOARCH)" .tools/packages; done

package-test: test-packages ## Test the package under systemd, the SONiC extension and the installed demos (SUITE=trixie for Debian 13)
	for image in router systemd sonic; do $(call build_image,$$image,$(SUITE)); done
	go test -tags packaging -count 1 -parallel 6 -timeout 60m -skip TestCmcast \
		-exec "$(AS_ROOT) env 'PATH=$$PATH' 'PILLION_BIN=$(BIN)'" $(TESTFLAGS) ./integration/packaging -suite $(SUITE)

package-test-cmcast: test-packages docker-runner ## Test the package on a cmcast PE and CE, on Debian 13
	$(call build_image,systemd,trixie)
	$(call docker_test,packaging,-image pillion-systemd:trixie -multicast -files .tools/packages) -run TestCmcast ./integration/packaging -suite trixie
