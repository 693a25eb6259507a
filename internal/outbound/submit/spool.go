package submit

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"syscall"
	"time"

	"github.com/postern/postern/internal/mail/address"
)

// The spool's folders.
const (
	tmp     = "tmp"
	waiting = "waiting"
	sent    = "sent"
)

// memory is how long a sent message's key is remembered. Senders give up on a
// message after about five days.
const memory = 7 * 24 * time.Hour

// Message is one message for one recipient.
type Message struct {
	// Key stands for its occasion: of messages with one key, one is sent.
	Key       string
	Sender    address.Address
	Recipient address.Address
	Data      []byte // with CRLF
}

// A file is the envelope, a line each for the format, the sender and the
// recipient, and then the message. Later releases must go on reading this.
const envelopeFormat = "postern-spool 1\nfrom <%s>\nto <%s>\n\n"

var envelopePattern = regexp.MustCompile(`\Apostern-spool 1\nfrom <(.*)>\nto <(.+)>\n\n`)

func (m Message) encode() []byte {
	return append(fmt.Appendf(nil, envelopeFormat, m.Sender.Quoted(), m.Recipient.Quoted()), m.Data...)
}

func decode(file []byte) (Message, error) {
	match := envelopePattern.FindSubmatch(file)
	if match == nil {
		return Message{}, errors.New("the file is damaged, or from a newer release")
	}
	m := Message{Sender: address.Parse(string(match[1])), Recipient: address.Parse(string(match[2])), Data: file[len(match[0]):]}
	return m, m.check()
}

// check refuses a recipient that routes onward: the MTA trusts our mail, and
// would carry it to a domain that nobody has verified.
func (m Message) check() error {
	switch {
	case !m.Recipient.Valid() || m.Recipient.Routes():
		return fmt.Errorf("%q cannot be sent mail", m.Recipient.String())
	case !m.Sender.Valid() && !m.Sender.IsNull():
		return fmt.Errorf("%q cannot be a sender", m.Sender.String())
	case !bytes.HasSuffix(m.Data, []byte("\r\n")):
		return errors.New("the message is cut short")
	default:
		return nil
	}
}

func (s *Spool) path(folder, name string) string { return filepath.Join(s.dir, folder, name) }

// Add returns once m, or an earlier message with its key, is on the disk.
func (s *Spool) Add(m Message) error {
	sum := sha256.Sum256([]byte(m.Key))
	err := m.check()
	if err == nil {
		err = s.store(hex.EncodeToString(sum[:16]), m.encode())
	}
	if err != nil {
		return fmt.Errorf("submit.spool: %w", err)
	}
	return nil
}

func (s *Spool) store(name string, file []byte) error {
	for _, folder := range []string{tmp, waiting, sent} {
		if err := makeFolder(s.path(folder, "")); err != nil {
			return err
		}
	}
	f, err := os.CreateTemp(s.path(tmp, ""), name)
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(f.Name()) }()
	_, err = f.Write(file)
	if err := errors.Join(err, inheritOwner(f.Name()), f.Sync(), f.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link never replaces a file that is being sent.
	if err := os.Link(f.Name(), s.path(waiting, name)); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncFolder(s.path(waiting, ""))
}

func makeFolder(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(path)
	if err := makeFolder(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return errors.Join(inheritOwner(path), syncFolder(parent))
}

// inheritOwner gives what root has made to the owner of its folder, or one
// command run as root would lock the daemons out of their spool.
func inheritOwner(path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	var folder syscall.Stat_t
	if err := syscall.Stat(filepath.Dir(path), &folder); err != nil || folder.Uid == 0 {
		return err
	}
	return os.Lchown(path, int(folder.Uid), int(folder.Gid))
}

func syncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// Waiting counts the messages that the MTA has not taken yet.
func (s *Spool) Waiting() (int, error) {
	files, err := s.list(waiting)
	return len(files), err
}

// list gives a folder's files, and none if it has not been made yet.
func (s *Spool) list(folder string) ([]fs.FileInfo, error) {
	entries, err := os.ReadDir(s.path(folder, ""))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var files []fs.FileInfo
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && info.Mode().IsRegular() { // else it has just been sent
			files = append(files, info)
		}
	}
	return files, err
}

// sweep forgets old keys, and what a killed process left half written. What it
// cannot remove does no harm.
func (s *Spool) sweep(now time.Time) {
	for _, folder := range []string{tmp, sent} {
		files, _ := s.list(folder)
		for _, file := range files {
			if now.Sub(file.ModTime()) > memory {
				_ = os.Remove(s.path(folder, file.Name()))
			}
		}
	}
}
