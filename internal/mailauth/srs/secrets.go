package srs

import (
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"

	"github.com/postern/postern/internal/conf/textfile"
)

const maxFileSize = 64 << 10

// NewSecret makes a line for the file of secrets.
func NewSecret() string { return rand.Text() }

// secretFile is read each time that it is needed, so that all of a site's daemons
// follow a change at once. If it is lost or damaged, its last good secrets stay.
type secretFile struct {
	path string
	log  *slog.Logger

	mu     sync.Mutex
	good   []string // never empty
	warned bool
}

func (f *secretFile) current() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	secrets, err := readSecrets(f.path)
	if err == nil {
		f.good = secrets
	} else if !f.warned {
		f.log.Warn("SRS secrets not reloaded", "error", err)
	}
	f.warned = err != nil
	return f.good
}

// readSecrets puts none of the file's text in its error.
func readSecrets(path string) ([]string, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() > maxFileSize { // opening a pipe would wait for ever
		return nil, fmt.Errorf("%s is not a regular file of at most 64 KiB", path)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	var secrets []string
	for line := range strings.SplitSeq(text, "\n") {
		// To postsrsd a comment or a blank is a secret too, which anyone could guess.
		if words := strings.Fields(line); len(words) > 0 && !isComment(words) {
			secrets = append(secrets, line)
		}
	}
	if len(secrets) == 0 {
		return nil, fmt.Errorf("%s has no secret; postern srs keygen makes one", path)
	}
	return secrets, nil
}

// isComment spares a single word, since a random secret may begin with "#".
func isComment(words []string) bool {
	return words[0][0] == '#' && (len(words) > 1 || strings.Trim(words[0], "#") == "")
}
