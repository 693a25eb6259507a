# make image. docs/container.md describes the variables, and install.mk has those of PACKAGING.

IMAGE_ARCHS ?= amd64 arm64
IMAGE_DIR ?= dist

.PHONY: image lint-image

image:
	$(PACKAGING) IMAGE_DIR='$(IMAGE_DIR)' packaging/image/build $(IMAGE_ARCHS)

# The builder is a module of its own, which ./... does not reach.
lint: lint-image

lint-image:
	cd packaging/image && go vet . && ../../scripts/golangci-lint "$(POSTERN_CACHE)" run .
