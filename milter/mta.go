package milter

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"

	gomilter "github.com/d--j/go-milter"
)

// maxEdit is the most data that an MTA takes in one packet.
const maxEdit = int(gomilter.DataSize64K)

// An MTA wants a field's lines to end in LF, and all other text on one line.
var (
	withLF  = strings.NewReplacer("\r\n", "\n", "\r", "\n")
	oneLine = strings.NewReplacer("\r\n", " ", "\r", " ", "\n", " ")
)

// mta spells each kind of edit as a packet.
type mta struct {
	link  *link
	terms terms
}

func (m mta) edit(action gomilter.OptAction, command byte, data []byte) error {
	switch {
	case !m.terms.grants(action):
		return gomilter.ErrModificationNotAllowed
	case len(data) > maxEdit:
		return fmt.Errorf("it has %d bytes, and an MTA takes %d", len(data), maxEdit)
	}
	m.link.send(command, data)
	return nil
}

func line(text string) []byte { return appendTexts(nil, oneLine.Replace(text)) }

// addRecipient leaves the parameters out if the MTA cannot take any.
func (m mta) addRecipient(path, parameters string) error {
	if m.terms.grants(gomilter.OptAddRcptWithArgs) && (parameters != "" || !m.terms.grants(gomilter.OptAddRcpt)) {
		return m.edit(gomilter.OptAddRcptWithArgs, editAddRcptWithArgs, append(line(path), line(parameters)...))
	}
	return m.edit(gomilter.OptAddRcpt, editAddRcpt, line(path))
}

func (m mta) removeRecipient(path string) error {
	return m.edit(gomilter.OptRemoveRcpt, editRemoveRcpt, line(path))
}

func (m mta) changeFrom(path string) error {
	return m.edit(gomilter.OptChangeFrom, editChangeFrom, line(path))
}

func (m mta) quarantine(reason string) error {
	return m.edit(gomilter.OptQuarantine, editQuarantine, line(reason))
}

// insertField puts a field on top.
func (m mta) insertField(name, value string) error {
	return m.editField(gomilter.OptAddHeader, editInsertHeader, 0, name, value)
}

// changeField names a field by its place among those of its name, from 1. An empty value removes it.
func (m mta) changeField(place int, name, value string) error {
	return m.editField(gomilter.OptChangeHeader, editChangeHeader, place, name, value)
}

func (m mta) editField(action gomilter.OptAction, command byte, place int, name, value string) error {
	if name == "" || strings.ContainsFunc(name, func(c rune) bool { return c <= ' ' || c > '~' || c == ':' }) {
		return fmt.Errorf("%q is not the name of a header", name)
	}
	return m.edit(action, command, appendTexts(binary.BigEndian.AppendUint32(nil, uint32(place)), name, withLF.Replace(value)))
}

// replaceBody does not gather more than 1 MiB. The MTA drops the new body if a refusal follows.
func (m mta) replaceBody(body io.Reader) error {
	for piece := make([]byte, maxEdit); ; {
		n, err := io.ReadFull(body, piece)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil || errors.Is(err, io.ErrUnexpectedEOF) {
			err = m.edit(gomilter.OptChangeBody, editReplaceBody, piece[:n])
		}
		if err == nil && len(m.link.out) > maxPacket {
			err = m.link.flush()
		}
		if err != nil {
			return err
		}
	}
}
