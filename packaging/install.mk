# make install and make deb. docs/install.md describes the variables.

PREFIX ?= /usr/local
DEB_ARCHS ?= amd64 arm64
RELEASE_FLAGS ?= -trimpath
# sudo's PATH lacks the folder that Go's own installer uses.
GO ?= $(or $(shell command -v go),/usr/local/go/bin/go)
VERSION ?= $(shell packaging/version)

PACKAGING = GO='$(GO)' RELEASE_FLAGS='$(RELEASE_FLAGS)' VERSION='$(VERSION)' BINARY='$(BINARY)'

.PHONY: install deb deb-lint

install:
	$(PACKAGING) DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' packaging/install

deb:
	$(PACKAGING) packaging/deb $(DEB_ARCHS)

# Not part of make test, because lintian brings a hundred other packages.
deb-lint: deb
	lintian --fail-on error,warning $(DEB_ARCHS:%=dist/postern_$(VERSION)_%.deb)
