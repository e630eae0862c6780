# The Debian packages and the SONiC extension.

ARCHES ?= amd64 arm64

.PHONY: package sonic package-test

package: build ## Build the .deb files for amd64 and arm64 into dist/
	rm -f dist/pillion_*.deb
	for arch in $(ARCHES); do scripts/package $$arch dist; done

sonic: build ## Build the SONiC extension, for this machine's architecture, into dist/
	@scripts/install docker
	$(call build_image,sonic,bookworm)
	mkdir -p dist
	$(AS_ROOT) docker save pillion-sonic:bookworm | gzip >dist/pillion-sonic.gz

package-test: build ## Test the package under systemd, the SONiC extension and the installed demos
	@scripts/install lab test docker
	for version in 0.0.1 0.0.2; do PACKAGE_VERSION=$$version scripts/package "$$(go env GOARCH)" .tools/packages; done
	$(call build_image,router,bookworm)
	$(call build_image,systemd,bookworm)
	$(call build_image,sonic,bookworm)
	go test -tags packaging -count 1 -parallel 6 -timeout 45m \
		-exec "$(AS_ROOT) env 'PATH=$$PATH' 'PILLION_BIN=$(BIN)'" $(TESTFLAGS) ./integration/packaging
