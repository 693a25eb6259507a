package cli

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Root tries the account itself. Anyone else, and an account that is yet to be made, goes by the modes.
func TestUnreadableTableFilesGetACure(t *testing.T) {
	dir, err := os.MkdirTemp("", "tables") // t.TempDir is closed to others
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	open, secret, hidden := filepath.Join(dir, "open.cf"), filepath.Join(dir, "secret.cf"), filepath.Join(dir, "sql", "hidden.cf")
	err = errors.Join(os.Chmod(dir, 0o755), os.Mkdir(filepath.Dir(hidden), 0o750),
		os.WriteFile(open, nil, 0o600), os.Chmod(open, 0o644), os.WriteFile(secret, nil, 0o640), os.WriteFile(hidden, nil, 0o640))
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"nobody", "no-such-user"} {
		notes := unreadable(name, []string{open, secret, hidden})
		if len(notes) != 2 || !strings.HasSuffix(notes[0], ": setfacl -m u:"+name+":r "+secret) ||
			!strings.HasSuffix(notes[1], ": setfacl -m u:"+name+":r "+hidden+"; setfacl -m u:"+name+":x "+filepath.Dir(hidden)) {
			t.Errorf("%s: %q", name, notes)
		}
	}
}
