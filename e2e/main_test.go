// Package e2e_test tells stories of Postern among real MTAs, wired by the files
// in contrib. They need root and the programs that "make test-deps" gets; see
// package lab.
package e2e_test

import (
	"testing"

	"github.com/postern/postern/e2e/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
