package daemon

import (
	"os"
	"slices"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// fileWatch tells when a policy file, one that it includes or one of its secrets
// has changed and then stopped changing.
type fileWatch struct {
	path       string
	includes   tomlfile.Includes
	secrets    []string
	read, seen []os.FileInfo // nil for a file that is missing
	steady     int           // looks in a row that found them as seen
}

// markRead must come before the files are read, so that no later change is missed.
func (f *fileWatch) markRead() {
	main, _ := os.Stat(f.path)
	f.includes = tomlfile.ReadIncludes(f.path)
	f.secrets = nil
	f.read = f.stat()
	f.read[0] = main // as it was before its includes were read
	f.seen = f.read
}

// addSecrets follows markRead, since only loading tells which files hold secrets.
func (f *fileWatch) addSecrets(secrets []tomlfile.Secret) {
	for _, secret := range secrets {
		if secret.File != "" {
			f.secrets, f.read = append(f.secrets, secret.File), append(f.read, secret.Info)
		}
	}
	f.seen = f.read
}

func (f *fileWatch) stat() []os.FileInfo {
	var files []os.FileInfo
	for _, path := range slices.Concat([]string{f.path}, f.includes.Files(), f.secrets) {
		info, _ := os.Stat(path)
		files = append(files, info)
	}
	return files
}

func (f *fileWatch) look() {
	now := f.stat()
	f.steady++
	if !slices.EqualFunc(now, f.seen, sameVersion) {
		f.seen, f.steady = now, 0
	}
}

func (f *fileWatch) hasSettled() bool {
	return f.steady >= 2 && !slices.EqualFunc(f.seen, f.read, sameVersion)
}

func sameVersion(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return os.SameFile(a, b) && a.Name() == b.Name() && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}
