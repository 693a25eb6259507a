# Downloads for the tests and the linter are kept outside the checkout.
POSTERN_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/postern

# Which Postfix and Exim the end-to-end tests run: stable, or backports.
MTAS = stable

# Postern is pure Go. Only the race detector needs cgo, so all else shares one build cache.
export CGO_ENABLED = 0

# The end-to-end tests make namespaces and start MTAs, so they run as root. They
# mostly wait, so more of them run at once than there are cores.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
BIN = bin
E2E = go test -count=1 -parallel=8 \
	-exec "$(SUDO) env 'PATH=$(PATH)' 'POSTERN_CACHE=$(POSTERN_CACHE)' POSTERN_MTAS=$(MTAS) 'POSTERN_BIN=$(CURDIR)/$(BIN)' GORACE=halt_on_error=1"

.PHONY: build test test-deps unit e2e backports race lint docs demo demo-console bench soak clean
.NOTPARALLEL:

build:
	go build -o bin/ ./cmd/...

test: unit e2e backports race

test-deps:
	@scripts/test-deps "$(POSTERN_CACHE)" "$(MTAS)"

# Without -v, go test does not show a skip, so it is said here.
unit: test-deps
	CGO_ENABLED=1 go test -race $$(go list ./... | grep -v '/e2e\b')
	@test -n "$$POSTERN_SUITES" || echo "NOT RUN: the public SPF, DKIM and ARC suites. Set POSTERN_SUITES; see docs/authentication.md."

# One scenario: make e2e RUN=TestGate
e2e: test-deps build
	@echo "The end-to-end tests run as root$(if $(SUDO), (through sudo)), in namespaces of their own."
	$(E2E) -timeout=30m $(if $(RUN),-run '$(RUN)') $(if $(SKIP),-skip '$(SKIP)') ./e2e/...

# What a newer Postfix or Exim is most likely to break, again on those. sendmail has no backport.
backports:
	$(MAKE) e2e MTAS=backports RUN='Gate|OddAddress|Parity|TLSRequiredNo|DANE|STSAttributes|QuickStart|GoesRoundRelayd' SKIP='Sendmail|Parity/sendmail'

# The unit tests see no whole daemon under load, so these run again with the detector.
race: BIN = bin/race
race: test-deps
	CGO_ENABLED=1 go build -race -o $(BIN)/ ./cmd/...
	$(E2E) -run '^TestFault' ./e2e

lint:
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "run gofmt -w on:" $$unformatted; exit 1; }
	go vet ./...
	scripts/golangci-lint "$(POSTERN_CACHE)" run ./...

# Each of these tests writes its own chapters of docs/reference.md, so they run one at a time.
docs:
	go test -p 1 -vet=off -run '^TestReference' . ./acl ./internal/cli -update-reference

demo: build
	go run ./examples/demo

demo-console: build
	go build -o bin/demo ./examples/demo
	bin/demo -console

# Some rows only: make bench RUN='postfwd|rspamd'. The row search is long, so it runs only when it is named.
bench: test-deps build
	cd bench && $(E2E) -tags=bench -timeout=1h \
		$(if $(RUN),-run 'TestBench/^($(RUN))$$' -args,-skip TestBench/search -args -chart=../docs/performance.svg) $(BENCHFLAGS)

soak: MESSAGES = 20000
soak: SEED = 1
soak: test-deps build
	$(E2E) -v -timeout=6h -run '^TestSoak$$' ./e2e -args -soak.messages=$(MESSAGES) -soak.seed=$(SEED)

clean:
	rm -rf bin dist

-include packaging/*.mk
