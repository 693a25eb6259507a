package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/net/listen"
)

type dkimCommand struct {
	Keygen keygenCommand    `cmd:"" help:"Write a new key, and print its DNS record."`
	Check  dkimCheckCommand `cmd:"" help:"Compare each key with its DNS record."`
}

type keygenCommand struct {
	Domain   string `required:"" placeholder:"DOMAIN" help:"The domain to sign for."`
	Selector string `required:"" placeholder:"NAME" help:"The name under which the key is published."`
	Type     string `enum:"rsa,ed25519" default:"rsa" help:"The type of the key: rsa or ed25519."`
	Bits     int    `placeholder:"N" help:"The size of an RSA key (default: 2048)."`
	Out      string `placeholder:"FILE" help:"The file to write the key to (default: SELECTOR.DOMAIN.pem). A file that exists is never overwritten."`
	Group    string `placeholder:"NAME" help:"A group that may read the key, such as the daemon's. The file then has mode 0640 instead of 0600."`
}

func (c *keygenCommand) Run(env *environment) error {
	if c.Bits != 0 && dkim.KeyType(c.Type) != dkim.RSA {
		return errors.New("--bits is only for RSA keys")
	}
	key, err := dkim.GenerateKey(dkim.KeyType(c.Type), cmp.Or(c.Bits, dkim.DefaultRSABits))
	if err != nil {
		return err
	}
	domain := address.Domain(c.Domain)
	signer, err := dkim.NewSigner(domain, c.Selector, key)
	if err != nil {
		return err
	}
	path, err := filepath.Abs(cmp.Or(c.Out, c.Selector+"."+domain+".pem"))
	if err != nil {
		return err
	}
	if err := c.save(key, path); err != nil {
		return err
	}
	out := page.New()
	out.Line("Wrote %s. Publish this record:", path)
	out.Section("%s", signer.ZoneLine())
	out.Section("Once it can be looked up, add this to the policy, unless that signs for all your domains already:")
	out.Section("[[sign]]")
	out.Line("domain   = %q", domain)
	out.Line("selector = %q", c.Selector)
	out.Line("key      = %q", path)
	return out.Print(env.stdout)
}

// save never replaces a key, since mail on its way may still need it, and leaves no part of one.
func (c *keygenCommand) save(key *dkim.Key, path string) error {
	text, err := key.PEM()
	if err != nil {
		return err
	}
	err = writePrivate(path, text, c.Group)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a key is never overwritten; choose another --selector or --out", path)
	}
	return err
}

// writePrivate makes a new file that only its owner, and the group if there is one, can read.
func writePrivate(path string, text []byte, group string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(text)
	if err = errors.Join(err, share(file, group), file.Sync(), file.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}

func share(file *os.File, group string) error {
	if group == "" {
		return nil
	}
	gid, err := listen.GroupID(group)
	if err == nil {
		err = file.Chown(-1, gid)
	}
	if err != nil {
		return fmt.Errorf("--group: %w", err)
	}
	return file.Chmod(0o640)
}
