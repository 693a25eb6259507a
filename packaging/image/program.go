package main

import (
	"bytes"
	"debug/elf"
	"fmt"
	"os"
	"slices"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// program is a build of postern.
type program struct {
	data     []byte
	platform v1.Platform
}

var architectures = map[elf.Machine]string{elf.EM_X86_64: "amd64", elf.EM_AARCH64: "arm64"}

// readProgram takes the architecture from the file itself, so that no image can claim another.
func readProgram(path string) (program, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return program{}, err
	}
	file, err := elf.NewFile(bytes.NewReader(data))
	switch {
	case err != nil:
		return program{}, fmt.Errorf("%s is not a program for Linux: %w", path, err)
	case architectures[file.Machine] == "":
		return program{}, fmt.Errorf("%s is built for %s, and the image is for amd64 and arm64", path, file.Machine)
	case slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }):
		return program{}, fmt.Errorf("%s needs shared libraries, and the image has none; build it with CGO_ENABLED=0", path)
	}
	return program{data, v1.Platform{OS: "linux", Architecture: architectures[file.Machine]}}, nil
}
