// Package reporttest reads an aggregate report as its receiver would.
package reporttest

import (
	"bytes"
	"compress/gzip"
	_ "embed"
	"encoding/xml"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/submittest"
)

//go:embed aggregate.xsd
var schema []byte

// Report is an aggregate report that xmllint has found valid.
type Report struct {
	Subject, Filename, XML string
	// Counts has the number of messages for each "IP DISPOSITION".
	Counts map[string]int
}

// Read takes the report out of a message.
func Read(t testing.TB, message []byte) Report {
	t.Helper()
	header, parts := submittest.Parse(t, message)
	attached := parts[len(parts)-1]
	unpacked, err := gzip.NewReader(strings.NewReader(attached.Body))
	if err != nil || attached.Type != "application/gzip" {
		t.Fatalf("the attachment is %s: %v", attached.Type, err)
	}
	document, err := io.ReadAll(unpacked)
	if err != nil {
		t.Fatal(err)
	}
	validate(t, document)
	var parsed struct {
		Rows []struct {
			IP          string `xml:"source_ip"`
			Count       int    `xml:"count"`
			Disposition string `xml:"policy_evaluated>disposition"`
		} `xml:"record>row"`
	}
	if err := xml.Unmarshal(document, &parsed); err != nil {
		t.Fatal(err)
	}
	r := Report{header.Get("Subject"), attached.Filename, string(document), map[string]int{}}
	for _, row := range parsed.Rows {
		r.Counts[row.IP+" "+row.Disposition] += row.Count
	}
	return r
}

func validate(t testing.TB, document []byte) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "aggregate.xsd")
	if err := os.WriteFile(path, schema, 0o600); err != nil {
		t.Fatal(err)
	}
	xmllint := exec.Command(proctest.Find(t, "xmllint", "libxml2-utils"), "--nonet", "--noout", "--schema", path, "-")
	xmllint.Stdin = bytes.NewReader(document)
	if output, err := xmllint.CombinedOutput(); err != nil {
		t.Fatalf("xmllint: %v\n%s\n%s", err, output, document)
	}
}
