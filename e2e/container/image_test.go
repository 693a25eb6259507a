// Package container_test builds the container image, and runs it under runc with
// the files of examples/container, in front of Postfix.
package container_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

const checkout = "../.."

func TestMain(m *testing.M) {
	// The tests have no network, so root's Go must have the modules already.
	for _, folder := range []string{"/packaging/image", "/cmd/postern"} {
		output, err := exec.Command("go", "list", "-C", checkout+folder, "-deps").CombinedOutput()
		if err != nil {
			fmt.Fprintf(os.Stderr, "getting the modules: %v\n%s", err, output)
			os.Exit(1)
		}
	}
	lab.Main(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	output, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, output)
	}
	return string(output)
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func decode[T any](t *testing.T, path string) (value T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(read(t, path)), &value))
	return value
}

func expect(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// image is an unpacked image.
type image struct {
	root         string
	Architecture string
	Config       struct {
		User, WorkingDir     string
		Entrypoint, Cmd, Env []string
		Healthcheck          struct{ Test []string }
	}
}

const stem = "/postern_1.2.3~rc1+5"

func makeArguments(program, folder string) []string {
	return []string{"-C", checkout, "image", "VERSION=1.2.3~rc1+5", "SOURCE_DATE_EPOCH=1700000000", "BINARY=" + program, "IMAGE_DIR=" + folder}
}

// build packs the program that the other tests run, and returns the folder of the results.
func build(t *testing.T) string {
	t.Helper()
	folder := t.TempDir()
	run(t, "make", makeArguments(lab.Binary(t, lab.Serve), folder)...)
	return folder
}

// load unpacks the archive as docker load does.
func load(t *testing.T, folder string) image {
	t.Helper()
	parts := t.TempDir()
	run(t, "tar", "-xf", folder+stem+"_"+runtime.GOARCH+".image.tar", "-C", parts)
	manifest := decode[[]struct {
		Config           string
		RepoTags, Layers []string
	}](t, parts+"/manifest.json")[0]
	expect(t, fmt.Sprint(manifest.RepoTags), "[postern:1.2.3-rc1_5]")

	unpacked := decode[image](t, filepath.Join(parts, manifest.Config))
	unpacked.root = t.TempDir()
	must(t, os.Chmod(unpacked.root, 0o755))
	for _, layer := range manifest.Layers {
		run(t, "tar", "--numeric-owner", "-xpf", filepath.Join(parts, layer), "-C", unpacked.root)
	}
	return unpacked
}

// expectPushable follows the layout down to this machine's image. Podman needs Docker's media types.
func expectPushable(t *testing.T, layout string) {
	t.Helper()
	type index struct {
		Manifests []struct {
			MediaType, Digest string
			Platform          struct{ OS, Architecture string }
		}
	}
	top := decode[index](t, layout+"/index.json").Manifests[0]
	own := decode[index](t, layout+"/blobs/"+strings.Replace(top.Digest, ":", "/", 1)).Manifests[0]
	expect(t, top.MediaType, "application/vnd.docker.distribution.manifest.list.v2+json")
	expect(t, own.MediaType, "application/vnd.docker.distribution.manifest.v2+json")
	expect(t, fmt.Sprint(own.Platform), "{linux "+runtime.GOARCH+"}")
}

func TestContainerImageRefusesAProgramThatCannotRunInIt(t *testing.T) {
	t.Parallel()
	for program, want := range map[string]string{"/bin/sh": "needs shared libraries", "/etc/passwd": "is not a program for Linux"} {
		output, err := exec.Command("make", makeArguments(program, t.TempDir())...).CombinedOutput()
		if err == nil {
			t.Errorf("%s was packed", program)
		}
		expect(t, string(output), want)
	}
}
