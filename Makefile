# `make help` lists the targets. Each one installs what it lacks, says so, and calls sudo if it must.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DEFAULT_GOAL := build

# scripts/install links a Go toolchain into .tools/go when the machine's own is missing or too old.
export PATH := $(CURDIR)/.tools/go/bin:$(PATH):/usr/local/go/bin:/usr/sbin:/sbin
export CGO_ENABLED := 0

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
LDFLAGS := -X github.com/pillion-net/pillion/internal/version.stamp=$(VERSION)
BIN := $(CURDIR)/bin
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo)
# For a lab in the QEMU guest, which needs no root.
GUEST_RUN := PILLION_BIN=$(BIN) go run

# Extra arguments for `go test`, as in `make integration PKG=./integration/ospfgr TESTFLAGS='-v -run Crash'`.
TESTFLAGS ?=
PKG ?=

.PHONY: help build test quick unit integration demo gen pictures tidy lint clean

help: ## List the targets
	@grep -hE '^[a-z0-9-]+:.*## ' $(MAKEFILE_LIST) | sed -E 's/:.*## /\t/' | expand -t 20

build: ## Build every program into bin/, statically linked
	@scripts/install go
	go build -ldflags '$(LDFLAGS)' -o $(BIN)/ ./cmd/...

test: ## Run the unit tests, then the end-to-end tests
	@$(MAKE) --no-print-directory unit
	@$(MAKE) --no-print-directory integration

quick: ## Run the unit tests without the race detector; Go skips those that a change cannot affect
	@scripts/install go test
	go test $(or $(PKG),./...) $(TESTFLAGS)

unit: ## Run the unit tests under the race detector
	@scripts/install go test
	CGO_ENABLED=1 go test -race -timeout 20m $(or $(PKG),./...) $(TESTFLAGS)

# Only the test programs run as root, so the build cache stays the user's own.
integration: build ## Run the end-to-end tests, as root
	@scripts/install lab test
	go build -o $(CURDIR)/.tools/bin/ github.com/openconfig/gnmi/cmd/gnmi_cli
	go build -C examples/reach -o $(CURDIR)/.tools/bin/pillion-reach
	go test -tags integration -count 1 -p 1 -parallel 16 -timeout 30m \
		-exec "$(AS_ROOT) env 'PATH=$(CURDIR)/.tools/bin:$$PATH' 'PILLION_BIN=$(BIN)'" $(or $(PKG),./integration/...) $(TESTFLAGS)

demo: build ## Kill ospfd under traffic, with and without Pillion (FRR=10.3 or FRR=newest for that release)
	@scripts/install lab
	$(AS_ROOT) $(BIN)/pillion demo ospfgr $(if $(FRR),--frr $(FRR))

gen: ## Regenerate gen/ from proto/ and yang/
	@scripts/install go gen
	scripts/gen

# A file in mk/ adds its own pictures as prerequisites.
pictures: ## Draw the manual's SVG pictures again, into docs/images

tidy: ## Tidy go.mod, and the example's after it
	@scripts/install go
	for module in go.mod examples/*/go.mod; do go mod tidy -C "$$(dirname "$$module")"; done

lint: ## Run golangci-lint (PKG=./sdk/... for a part) and yanglint
	@scripts/install go gen
	scripts/golangci-lint run $(or $(PKG),./...)
	yanglint -p yang yang/*.yang examples/*/*.yang

clean: ## Remove what was built
	rm -rf bin dist .tools/bin

include $(wildcard mk/*.mk)
