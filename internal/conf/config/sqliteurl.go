package config

import (
	"errors"
	"path/filepath"
	"strings"
)

// SQLitePath gives the absolute path in a URL such as sqlite:state.db. A relative
// one starts in dir. isSQLite is false for any other kind of URL.
func SQLitePath(url, dir string) (path string, isSQLite bool, err error) {
	path, isSQLite = strings.CutPrefix(url, "sqlite:")
	switch {
	case !isSQLite:
		return "", false, nil
	case path == "", strings.HasPrefix(path, "//") && !strings.HasPrefix(path, "///"):
		return "", true, errors.New("write sqlite:FILE or sqlite:/FOLDER/FILE")
	case !filepath.IsAbs(path):
		path = filepath.Join(dir, path)
	}
	path, err = filepath.Abs(path)
	return path, true, err
}
