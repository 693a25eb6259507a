// Package authtest holds what the tests of the mailauth packages share: the
// public conformance suites, and Debian's python3-dkim as a second opinion.
package authtest

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/testkit/proctest"
)

// Suite reads a file of the suites, which are other people's and are kept
// outside the project. Without them the test is skipped, and says so.
func Suite(t *testing.T, name string) []byte {
	t.Helper()
	dir := os.Getenv("POSTERN_SUITES")
	if dir == "" {
		t.Skipf("NOT RUN: POSTERN_SUITES is not set; point it at a folder that holds %s", name)
	}
	data, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		t.Fatalf("POSTERN_SUITES is set, but: %v", err)
	}
	return data
}

// Documents reads each document of a suite in YAML.
func Documents[T any](t *testing.T, name string) []T {
	t.Helper()
	var documents []T
	for decoder := yaml.NewDecoder(bytes.NewReader(Suite(t, name))); ; {
		var document T
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return documents
		} else if err != nil {
			t.Fatal(err)
		}
		documents = append(documents, document)
	}
}

// Score counts the cases of a suite.
type Score struct{ passed, total int }

// Run runs test on each case in a YAML mapping, whose names may repeat.
func Run[T any](t *testing.T, score *Score, cases yaml.Node, test func(*testing.T, T)) {
	t.Helper()
	for i := 0; i < len(cases.Content); i += 2 {
		var c T
		if err := cases.Content[i+1].Decode(&c); err != nil {
			t.Fatal(err)
		}
		score.total++
		if t.Run(cases.Content[i].Value, func(t *testing.T) { test(t, c) }) {
			score.passed++
		}
	}
}

// Report logs the score, and fails if the suite is not of the size expected.
func (s Score) Report(t *testing.T, size int) {
	t.Helper()
	t.Logf("score: %d of %d", s.passed, s.total)
	if s.total != size {
		t.Errorf("the suite has %d cases, want %d", s.total, size)
	}
}

// Message reads text whose lines end in LF or CRLF. The header may be empty.
func Message(t testing.TB, text string) *message.Message {
	t.Helper()
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\n", "\r\n")
	head, body, _ := strings.Cut("\r\n"+text, "\r\n\r\n")
	header, err := message.ParseHeader([]byte(strings.TrimPrefix(head, "\r\n")))
	if err != nil {
		t.Fatal(err)
	}
	m := &message.Message{Header: header, Body: message.NewSpool("")}
	t.Cleanup(func() { _ = m.Close() })
	if _, err := io.WriteString(m.Body, body); err != nil {
		t.Fatal(err)
	}
	return m
}

// Text writes a message out.
func Text(t testing.TB, m *message.Message) string {
	t.Helper()
	text, err := io.ReadAll(m.Reader())
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// File saves data for the length of the test.
func File(t testing.TB, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Python runs one of python3-dkim's programs on input, with its lookups sent to
// the DNS server at dnsAddr, and returns what it printed.
func Python(t testing.TB, dnsAddr, input, program string, args ...string) string {
	t.Helper()
	const launcher = `
import runpy, sys, dns.resolver
host, port = sys.argv[1].split(":")
resolver = dns.resolver.default_resolver = dns.resolver.Resolver(configure=False)
resolver.port, resolver.nameservers = int(port), [host]
sys.argv = sys.argv[2:]
runpy.run_path(sys.argv[0], run_name="__main__")`
	path := proctest.Find(t, program, "python3-dkim")
	cmd := exec.CommandContext(t.Context(), proctest.Find(t, "/usr/bin/python3", "python3"), append([]string{"-c", launcher, dnsAddr, path}, args...)...)
	var stderr strings.Builder
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	output, err := cmd.Output()
	if err != nil && len(output) == 0 {
		t.Fatalf("%s (from python3-dkim, with python3-nacl and python3-authres): %v\n%s", program, err, &stderr)
	}
	return string(output)
}
