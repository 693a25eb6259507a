# make install, make deb and make rpm. docs/install.md describes the variables.

PREFIX ?= /usr/local
DEB_ARCHS ?= amd64 arm64
RPM_ARCHS ?= x86_64 aarch64
RELEASE_FLAGS ?= -trimpath
# sudo's PATH lacks the folder that Go's own installer uses.
GO ?= $(or $(shell command -v go),/usr/local/go/bin/go)
VERSION ?= $(shell packaging/version)

PACKAGING = GO='$(GO)' RELEASE_FLAGS='$(RELEASE_FLAGS)' VERSION='$(VERSION)' BINARY='$(BINARY)'

.PHONY: install deb deb-lint rpm test-deps-install

install:
	$(PACKAGING) DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' packaging/install

deb:
	$(PACKAGING) packaging/deb $(DEB_ARCHS)

# Not part of make test, because lintian brings a hundred other packages.
deb-lint: deb
	lintian --fail-on error,warning $(DEB_ARCHS:%=dist/postern_$(VERSION)_%.deb)

rpm:
	$(PACKAGING) POSTERN_CACHE='$(POSTERN_CACHE)' packaging/rpm $(RPM_ARCHS)

# TestInstall has no network, so what it needs is built first. Other tests do not wait for that.
e2e: $(if $(RUN),$(if $(findstring Install,$(RUN)),test-deps-install),test-deps-install)

test-deps-install:
	@GO='$(GO)' scripts/nfpm "$(POSTERN_CACHE)" --version >/dev/null
	@packaging/old-deb "$(POSTERN_CACHE)" 80251933063da5bd0ee36b07a41e77abc1bf4ebc
