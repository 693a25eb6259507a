# The tests of contrib/prometheus run Prometheus's own programs.

.PHONY: test-deps-prometheus

test-deps: test-deps-prometheus

test-deps-prometheus:
	@packaging/unpack-prometheus "$(POSTERN_CACHE)"
