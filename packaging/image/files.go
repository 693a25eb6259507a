package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"golang.org/x/crypto/x509roots/fallback/bundle"
)

const (
	// posternID is the user and the group. Operators give their files to it, so it must never change.
	posternID   = 65532
	programPath = "/usr/bin/postern"
	stateFolder = "/var/lib/postern"
)

// file is a folder if its path ends in a slash.
type file struct {
	path  string
	mode  int64
	owner int
	data  []byte
}

// files has no policy. With one that refuses all mail, a forgotten mount would bounce
// that mail; with none, Postern does not start and the mail waits. Time zones are in the program.
func (r release) files(p program) []file {
	const passwd = "root:x:0:0::/:/sbin/nologin\npostern:x:%d:%[1]d::%s:/sbin/nologin\n"
	return []file{
		{path: "/etc/", mode: 0o755},
		{path: "/etc/group", mode: 0o644, data: fmt.Appendf(nil, "root:x:0:\npostern:x:%d:\n", posternID)},
		{path: "/etc/passwd", mode: 0o644, data: fmt.Appendf(nil, passwd, posternID, stateFolder)},
		{path: "/etc/postern/", mode: 0o755},
		{path: "/etc/ssl/", mode: 0o755},
		{path: "/etc/ssl/certs/", mode: 0o755},
		{path: "/etc/ssl/certs/ca-certificates.crt", mode: 0o644, data: rootCertificates()},
		{path: "/tmp/", mode: 0o1777},
		{path: "/usr/", mode: 0o755},
		{path: "/usr/bin/", mode: 0o755},
		{path: programPath, mode: 0o755, data: p.data},
		{path: "/usr/share/", mode: 0o755},
		{path: "/usr/share/doc/", mode: 0o755},
		{path: "/usr/share/doc/postern/", mode: 0o755},
		{path: "/usr/share/doc/postern/licences.txt", mode: 0o644, data: r.licences},
		{path: "/var/", mode: 0o755},
		{path: "/var/lib/", mode: 0o755},
		{path: stateFolder + "/", mode: 0o750, owner: posternID},
	}
}

// rootCertificates are Mozilla's, as go.mod pins them. The building machine's would differ from
// build to build, and may hold private roots. A PEM file cannot say that a root is being retired;
// those stay in, since servers still have valid certificates from them.
func rootCertificates() []byte {
	var all []byte
	for root := range bundle.Roots() {
		all = append(all, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: root.Certificate})...)
	}
	return all
}

func pack(files []file, modified time.Time) (v1.Layer, error) {
	var packed bytes.Buffer
	compressor := gzip.NewWriter(&packed)
	archive := tar.NewWriter(compressor)
	for _, f := range files {
		err := archive.WriteHeader(&tar.Header{
			Name: strings.TrimPrefix(f.path, "/"), Mode: f.mode, Uid: f.owner, Gid: f.owner, Size: int64(len(f.data)), ModTime: modified,
		})
		if err == nil {
			_, err = archive.Write(f.data)
		}
		if err != nil {
			return nil, err
		}
	}
	err := errors.Join(archive.Close(), compressor.Close())
	if err != nil {
		return nil, err
	}
	return tarball.LayerFromOpener(func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(packed.Bytes())), nil })
}
