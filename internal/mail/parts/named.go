package parts

import (
	"fmt"
	"strings"

	"github.com/postern/postern/internal/mail/message"
)

// The limits for a message whose parts an MTA has named. contrib/exim/postern.acl
// stops after one part more, and Exim itself opens no more attached messages than this.
const (
	maxNamedParts    = 500
	maxNamedMessages = 127
	maxNamedName     = 255 // of a longer name, it sends the end
)

// Named is a part as an MTA's own MIME parser has read it.
type Named struct{ Type, Disposition, Name string }

// FromNames stands in for Scan where there is no body. named begins with the message
// itself. It returns nil if the message has parts, and the MTA has not named them.
func FromNames(header message.Header, headerCut bool, named []Named) *Summary {
	if len(named) == 0 && len(header.All(typeField)) > 0 {
		return nil
	}
	s := &scan{wants: Wants{Files: true}}
	heads := []head{s.readHead(contentFields(header), false)}
	messages := 0
	for i, part := range named {
		h := head{attached: firstWord(part.Disposition) == "attachment"}
		if kind := firstWord(part.Type); strings.Contains(kind, "/") {
			h.types = []string{kind}
		}
		h.addName(value{text: part.Name})
		if len(part.Name) >= maxNamedName && len(strings.Join(h.names, "")) < maxNamedName/2 {
			s.truncate("a name ends in too much padding")
		}
		if h.isMessage() {
			messages++
		}
		if h.is("message/partial") {
			s.truncate(inPieces)
		}
		if i > 0 || headerCut { // else our own reading of the header has more names than the MTA's
			heads = append(heads, h)
		}
	}
	for _, h := range heads {
		if h.isAttachment() {
			s.list(h.names, File{})
		}
	}
	if headerCut {
		s.truncate("the MTA has cut its header short")
	}
	if len(named) > maxNamedParts || messages > maxNamedMessages {
		s.truncate(fmt.Sprintf("Exim shows no more than %d parts, and %d attached messages", maxNamedParts, maxNamedMessages))
	}
	return &s.Summary
}
