package parts

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

func TestNamesAgreeWithPython(t *testing.T) {
	compose := exec.Command(proctest.Find(t, "python3", "python3"), "testdata/compose.py")
	compose.Stderr = os.Stderr
	output, err := compose.Output()
	if err != nil {
		t.Fatal(err)
	}
	count := 0
	for line := range bytes.Lines(output) {
		var c struct {
			Text  []byte
			Names []string
		}
		err := json.Unmarshal(line, &c)
		if err != nil {
			t.Fatal(err)
		}
		// An attached message is a file without a name here, and no file to Python.
		got := slices.DeleteFunc(names(scanAll(t, read(t, string(c.Text)))), func(name string) bool { return name == "" })
		if len(got) == 0 || !slices.Equal(got, c.Names) {
			t.Errorf("got %q, and Python %q, from\n%s", got, c.Names, c.Text)
		}
		count++
	}
	t.Logf("%d messages", count)
	if count < 500 {
		t.Errorf("only %d messages", count)
	}
}
