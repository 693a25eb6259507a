// Command image packs built programs into Postern's container image, with no
// container engine. make image runs it. It is a module of its own, so that those
// who import Postern do not inherit its libraries.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

// release is what the images of all architectures have in common.
type release struct {
	version  string
	created  time.Time
	licences []byte
}

func main() {
	version := flag.String("version", "", "Postern's version")
	epoch := flag.Int64("epoch", 0, "the time of every file, in seconds since 1970")
	licences := flag.String("licences", "", "the file that has the licences of all that is in the program")
	folder := flag.String("out", "", "the folder to write to")
	flag.Parse()

	text, err := os.ReadFile(*licences)
	if err == nil {
		err = release{*version, time.Unix(*epoch, 0).UTC(), text}.write(*folder, flag.Args())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "image:", err)
		os.Exit(1)
	}
}

// write makes an archive of each program for docker load, and a folder of them all for a registry.
func (r release) write(folder string, paths []string) error {
	// A version may have ~ and +, and a tag may not.
	tag, err := name.NewTag("postern:" + strings.NewReplacer("~", "-", "+", "_").Replace(r.version))
	if r.version == "" || err != nil {
		return fmt.Errorf("the version %q cannot be an image's tag; use letters, digits and . _ - ~ +", r.version)
	}
	stem := filepath.Join(folder, "postern_"+r.version)
	if len(paths) == 0 {
		return errors.New("there is no program to pack; set IMAGE_ARCHS or BINARY")
	}

	// Docker's media types throughout: podman ignores the health check of an image that has OCI's.
	all := mutate.IndexMediaType(empty.Index, types.DockerManifestList)
	for _, path := range paths {
		p, err := readProgram(path)
		if err != nil {
			return err
		}
		image, err := r.image(p)
		if err != nil {
			return err
		}
		archive := stem + "_" + p.platform.Architecture + ".image.tar"
		err = tarball.WriteToFile(archive, tag, image)
		if err != nil {
			return err
		}
		fmt.Printf("%s holds the image %s\n", archive, tag)
		all = mutate.AppendManifests(all, mutate.IndexAddendum{Add: image, Descriptor: v1.Descriptor{Platform: &p.platform}})
	}
	return writeLayout(stem+".image", all)
}

func writeLayout(folder string, all v1.ImageIndex) error {
	removed := os.RemoveAll(folder)
	_, err := layout.Write(folder, mutate.AppendManifests(empty.Index, mutate.IndexAddendum{Add: all}))
	return errors.Join(removed, err)
}
