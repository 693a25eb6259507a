package explain

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mail/parts"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/policy/door"
)

var doorNames = []string{
	door.Milter:      "milter",
	door.LocalMilter: "local",
	door.Postfix:     "postfix",
	door.Exim:        "exim",
	door.EximPRDR:    "exim-prdr",
}

// ParseDoor reads a door's name, as --door and a [[test]] give it. "" is the milter.
func ParseDoor(name string) (door.Kind, error) {
	if i := slices.Index(doorNames, name); i >= 0 || name == "" {
		return door.Kind(max(i, 0)), nil
	}
	return 0, fmt.Errorf("%q is not one of %s%s", name, strings.Join(doorNames, ", "), suggest.Hint(name, doorNames))
}

// ParseRecipient reads an address as the operator types it. Odd ones are let
// through, since what the gate does with them is worth asking.
func ParseRecipient(text string) (address.Address, error) {
	a := address.Parse(strings.TrimSpace(text))
	if a.IsNull() {
		return a, fmt.Errorf("%q is not an address", text)
	}
	return a, nil
}

// SplitRecipients splits at commas, but for those in quotes, source routes and angle brackets.
func SplitRecipients(text string) []string {
	isOnePath := strings.LastIndex(text, "<") == 0 && strings.Index(text, ">") == len(text)-1
	if isOnePath || strings.ContainsAny(text, `":`) {
		return []string{text}
	}
	return strings.Split(text, ",")
}

// SetSender takes the sender as the operator types it. Set Door first.
func (c *Case) SetSender(text string) {
	c.Sender, c.senderPath = c.readPath(text)
}

// AddRecipient is SetSender for a recipient.
func (c *Case) AddRecipient(text string) error {
	if _, err := ParseRecipient(text); err != nil {
		return err
	}
	if c.recipientPaths == nil {
		c.recipientPaths = map[address.Address]address.Path{}
	}
	a, path := c.readPath(text)
	c.Recipients, c.recipientPaths[a] = append(c.Recipients, a), path
	return nil
}

// readPath gives the address that the case's door would see.
func (c *Case) readPath(text string) (address.Address, address.Path) {
	text = strings.TrimSpace(text)
	if strings.HasPrefix(text, "<") && strings.HasSuffix(text, ">") {
		text = text[1 : len(text)-1]
	}
	path := address.ParsePath(text)
	if c.Door == door.Milter || c.Door == door.LocalMilter {
		return path.Address, path
	}
	return address.Parse(text), path
}

func (p *play) size() int64 {
	if p.Case.Size == 0 && p.Case.Message != nil {
		return p.Case.Message.Size()
	}
	return p.Case.Size
}

// content is what a door that sees headers is shown of the message.
func (p *play) content(ctx context.Context, kind door.Kind) door.Content {
	m, wants := p.Case.Message, p.policy.Wants()
	content := door.Content{Size: p.size()}
	if m == nil {
		return content
	}
	content.Message = &message.Message{Header: m.Header}
	switch {
	case kind == door.Exim || kind == door.EximPRDR:
		content.Message.Header, content.HeaderCut = cutAsExim(m.Header)
		content.Checks = p.givenScans()
		if wants.Body {
			content.Signatures = p.verifyAsExim(ctx, m)
			content.Parts = nameAsExim(m)
		}
	case len(m.Header) > message.MaxHeaderFields:
		content.Message.Header, content.HeaderTooLarge = m.Header[:message.MaxHeaderFields], true
	case wants.Body:
		content.Message.Body = m.Body
	case !wants.Size:
		content.Size = content.Message.Size() // the milter has declined the body
	}
	return content
}

// eximHeaderBytes is where Exim cuts $message_headers_raw.
const eximHeaderBytes = 64 << 10

func cutAsExim(header message.Header) (shown message.Header, cut bool) {
	size := 0
	for i := range header {
		if size += header[i : i+1].Size(); size > eximHeaderBytes {
			return header[:i], true
		}
	}
	return header, false
}

func (p *play) verifyAsExim(ctx context.Context, m *message.Message) []door.Signature {
	var signatures []door.Signature
	for _, s := range dkim.Verify(ctx, p.dns, m, p.world.Now()) {
		if s.Result == mailauth.Policy {
			s.Result = mailauth.PermError
		}
		signatures = append(signatures, door.Signature{Domain: s.Domain, Selector: s.Selector, Result: string(s.Result)})
	}
	return signatures
}

// nameAsExim takes Exim's MIME ACL to be wired.
func nameAsExim(m *message.Message) *parts.Summary {
	found, err := parts.Scan(m, parts.Wants{Files: true, NamesOnly: true})
	if err != nil {
		return nil
	}
	return &found
}

// givenScans stand for the results of Exim's own scanners.
func (p *play) givenScans() map[string]check.Result {
	scans := map[string]check.Result{}
	for name, result := range p.world.Checks {
		if p.setup.Services.Checks[name].Needs() == check.Body {
			scans[name] = result
		}
	}
	return scans
}
