package signature

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/net/resolver"
)

// Canon is a canonical form (§3.4): what may change in transit unnoticed.
type Canon string

const (
	Simple  Canon = "simple"  // only empty lines at the end
	Relaxed Canon = "relaxed" // also white space, folding and the case of names
)

// Content is a signature over a message's header and body.
type Content struct {
	Signature
	HeaderCanon, BodyCanon Canon
	Names                  []string // of the signed fields, in lower case

	bodyHash   []byte
	bodyLength int64
	hasLength  bool
}

// ParseContent reads a DKIM-Signature or ARC-Message-Signature, as Parse does.
func ParseContent(field message.Field) (c Content, err error) {
	if c.Signature, err = Parse(field); err != nil {
		return c, err
	}
	if c.Names = c.Tags.List("h"); c.Names == nil {
		return c, errors.New("the h tag is missing")
	}
	if err = c.Tags.Require("bh"); err != nil {
		return c, err
	}
	if c.bodyHash, err = c.Tags.Base64("bh"); err != nil {
		return c, err
	}
	if c.bodyLength, c.hasLength, err = c.Tags.Number("l"); err != nil {
		return c, err
	}
	if methods := c.Tags.List("q"); methods != nil && !slices.Contains(methods, "dns/txt") {
		return c, errors.New("the key is not in the DNS")
	}
	c.HeaderCanon, c.BodyCanon = Simple, Simple
	if text, present := c.Tags["c"]; present {
		header, body, _ := strings.Cut(strings.ToLower(text), "/")
		c.HeaderCanon, c.BodyCanon = Canon(header), cmp.Or(Canon(body), Simple)
	}
	if !c.HeaderCanon.known() || !c.BodyCanon.known() {
		return c, fmt.Errorf("the canonical form %.40q is unknown", c.Tags["c"])
	}
	return c, nil
}

func (c Canon) known() bool { return c == Simple || c == Relaxed }

// Message is a message ready for hashing. However many signatures it has, its
// body is read once for each canonical form in use. It is safe for concurrent use.
type Message struct {
	fields          map[string][]message.Field // by lower-case name, top first
	simple, relaxed func() (BodyHash, error)
}

// NewMessage prepares m, without reading its body yet.
func NewMessage(m *message.Message) *Message {
	fields := make(map[string][]message.Field, len(m.Header))
	for _, field := range m.Header {
		name := lowerName(field.Name)
		fields[name] = append(fields[name], field)
	}
	hasher := func(canon Canon) func() (BodyHash, error) {
		return sync.OnceValues(func() (BodyHash, error) {
			if m.Body == nil {
				return hashBody(strings.NewReader(""), canon)
			}
			return hashBody(m.Body.Reader(), canon)
		})
	}
	return &Message{fields, hasher(Simple), hasher(Relaxed)}
}

// Fields returns the fields with a lower-case name, top first.
func (m *Message) Fields(name string) []message.Field { return m.fields[name] }

// Body returns the hash of the body in a canonical form.
func (m *Message) Body(canon Canon) (BodyHash, error) {
	if canon == Simple {
		return m.simple()
	}
	return m.relaxed()
}

// Select returns the fields that an h tag names. A name given again takes the
// next field up, or nothing (§5.4.2). A signature never covers its own field.
func (m *Message) Select(names []string, own message.Field) []message.Field {
	selected := make([]message.Field, 0, len(m.fields))
	taken := map[string]int{}
	for _, name := range names {
		for fields := m.fields[name]; taken[name] < len(fields); {
			taken[name]++
			if field := fields[len(fields)-taken[name]]; field != own {
				selected = append(selected, field)
				break
			}
		}
	}
	return selected
}

// Verify checks the signature against m. The body comes first, since a changed
// one settles the matter whatever state the DNS is in.
func (c Content) Verify(ctx context.Context, r resolver.Resolver, m *Message) mailauth.Outcome {
	body, err := m.Body(c.BodyCanon)
	switch {
	case err != nil:
		return mailauth.Temporary(err)
	case c.hasLength && c.bodyLength < body.Length: // §8.2: anyone can have added the rest
		return mailauth.Policy.Because("only %d of the body's %d bytes are signed", c.bodyLength, body.Length)
	case c.bodyLength > body.Length || !bytes.Equal(c.bodyHash, body.Sum):
		return mailauth.Fail.Because("the body has changed")
	}
	return c.Signature.Verify(ctx, r, Digest(c.HeaderCanon, m.Select(c.Names, c.Field), c.Field))
}
