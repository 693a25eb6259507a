package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/postern/postern"
)

// store writes a message to ID.queued or ID.held: the envelope, a blank line and the
// text. It is on the disk when store returns, since the client then forgets it.
func store(id string, peer postern.Peer, outcome postern.Outcome) error {
	var top bytes.Buffer
	fmt.Fprintf(&top, "MAIL FROM:<%s>\r\n", outcome.Sender)
	for _, to := range outcome.Recipients {
		fmt.Fprintf(&top, "RCPT TO:<%s>\r\n", to)
	}
	literal := peer.IP.String()
	if peer.IP.Is6() {
		literal = "IPv6:" + literal
	}
	fmt.Fprintf(&top, "\r\nReceived: from [%s] by mx.example.org id %s;\r\n\t%s\r\n", literal, id, time.Now().Format(time.RFC1123Z))

	name := id + ".queued"
	if outcome.Hold != "" {
		name = id + ".held"
	}
	file, err := os.CreateTemp(*folder, "partial-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = io.Copy(file, io.MultiReader(&top, outcome.Message))
	err = errors.Join(err, file.Sync(), file.Close())
	if err != nil {
		return err
	}
	err = os.Rename(file.Name(), filepath.Join(*folder, name))
	if err != nil {
		return err
	}
	dir, err := os.Open(*folder)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
