# Downloads for the tests and the linter are kept outside the checkout.
POSTERN_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/postern

# Which Postfix and Exim the end-to-end tests run: stable, or backports.
MTAS = stable

# Postern is pure Go. Only the race detector needs cgo, so all else shares one build cache.
export CGO_ENABLED = 0

# Many tests mostly wait, so more of them run at once than there are cores. make lint
# runs go vet, which here would go through every library again for the race detector.
GO_TEST = go test -parallel=8 -vet=off

# The end-to-end tests make namespaces and start MTAs, so they run as root.
SUDO = $(if $(filter 0,$(shell id -u)),,sudo)
BIN = bin
E2E = $(GO_TEST) -count=1 \
	-exec "$(SUDO) env 'PATH=$(PATH)' 'POSTERN_CACHE=$(POSTERN_CACHE)' POSTERN_MTAS=$(MTAS) 'POSTERN_BIN=$(CURDIR)/$(BIN)' GORACE=halt_on_error=1"

.PHONY: build test test-deps unit integration e2e backports race lint docs demo demo-console bench soak clean
.NOTPARALLEL:

build:
	go build -o bin/ ./cmd/...

test: integration e2e backports race

test-deps:
	@scripts/test-deps "$(POSTERN_CACHE)" "$(MTAS)"

PACKAGES = $(filter-out $(shell go list ./e2e/...),$(shell go list ./...))

# Without -v, go test does not show a skip, so it is said here.
SAY_SUITES = test -n "$$POSTERN_SUITES" || echo "NOT RUN: the public SPF, DKIM and ARC suites. Set POSTERN_SUITES; see docs/authentication.md."

# Needs only Go, make and a shell.
unit:
	@$(GO_TEST) -short $(PACKAGES)
	@echo "NOT RUN: the tests that need another program, such as Redis or postmap, and most cases of the long properties. make integration runs them."
	@$(SAY_SUITES)

# All that unit runs, and what it leaves out. The detector would sleep for a second
# at the end of each package, and of each command that the tests of cmd/postern run.
integration: test-deps
	@CGO_ENABLED=1 GORACE=atexit_sleep_ms=0 $(GO_TEST) -race $(PACKAGES)
	@$(SAY_SUITES)

# One scenario: make e2e RUN=TestGate
e2e: test-deps build
	@echo "The end-to-end tests run as root$(if $(SUDO), (through sudo)), in namespaces of their own."
	$(E2E) -timeout=30m $(if $(RUN),-run '$(RUN)') $(if $(SKIP),-skip '$(SKIP)') ./e2e/...

# What a newer Postfix or Exim is most likely to break, again on those. sendmail has no backport.
backports:
	$(MAKE) e2e MTAS=backports RUN='Gate|OddAddress|Parity|TLSRequiredNo|DANE|STSAttributes|QuickStart|GoesRoundRelayd' SKIP='Sendmail|Parity/sendmail'

# The packages' tests see no whole daemon under load, so these run again with the detector.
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
