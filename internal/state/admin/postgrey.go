package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/greylist"
)

// ImportPostgrey puts postgrey's allow lists into the store: all of them or,
// if any line is faulty, none. A file whose name holds "recipient" lists
// recipients, and any other lists clients.
func ImportPostgrey(ctx context.Context, w io.Writer, store state.Values, now time.Time, paths []string) error {
	if len(paths) == 0 {
		return errors.New("name the files to import, such as /etc/postgrey/whitelist_clients")
	}
	var sources []greylist.Source
	var problems tomlfile.Problems
	seen := map[string]bool{}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		source := greylist.Source{Name: filepath.Base(path), Kind: greylist.Clients}
		if seen[source.Name] {
			return fmt.Errorf("two files are named %q, and the second would replace the first; rename one", source.Name)
		}
		seen[source.Name] = true
		if strings.Contains(strings.ToLower(source.Name), "recipient") {
			source.Kind = greylist.Recipients
		}
		source.Entries = greylist.ParsePostgrey(path, data, source.Kind, &problems)
		sources = append(sources, source)
	}
	if err := problems.Err(); err != nil {
		return fmt.Errorf("%w\nnothing was imported", err)
	}
	if err := greylist.Import(ctx, now, store, sources); err != nil {
		return err
	}
	var report strings.Builder
	for _, source := range sources {
		fmt.Fprintf(&report, "%s: imported %d as %s\n", safetext.Line(source.Name), len(source.Entries), source.Kind)
	}
	_, err := io.WriteString(w, report.String())
	return err
}
