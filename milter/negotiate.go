package milter

import (
	"encoding/binary"
	"strings"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/internal/policy/door"
)

// macroClientResolve is OK when the client's name is forward-confirmed.
const macroClientResolve = "{client_resolve}"

// terms are what an MTA offers in its first packet, or what is then agreed.
type terms struct {
	version  uint32
	actions  gomilter.OptAction
	protocol gomilter.OptProtocol
}

// negotiate takes from an offer what is of use. What the MTA lacks is done
// without, until an outcome needs it.
func negotiate(offer terms, wants door.Wants, turnedAway bool) terms {
	const actions = gomilter.OptAddHeader | gomilter.OptChangeHeader | gomilter.OptAddRcpt |
		gomilter.OptAddRcptWithArgs | gomilter.OptRemoveRcpt | gomilter.OptChangeFrom |
		gomilter.OptChangeBody | gomilter.OptQuarantine | gomilter.OptSetMacros

	// Not OptRcptRej: both MTAs make their own checks first, and without it they
	// show only the recipients that have passed.
	protocol := gomilter.OptNoReplies&^gomilter.OptNoRcptReply | gomilter.OptHeaderLeadingSpace |
		gomilter.OptNoData | gomilter.OptNoEOH | gomilter.OptNoUnknown
	if !needsBody(wants) {
		protocol |= gomilter.OptNoBody
	}
	// Postfix holds back an event that needs no reply until one that does, so a
	// client that only sits there would go uncounted.
	if wants.Connections || turnedAway {
		protocol &^= gomilter.OptNoConnReply
	}
	return terms{min(offer.version, gomilter.MaxServerProtocolVersion), offer.actions & actions, offer.protocol & protocol}
}

func needsBody(wants door.Wants) bool { return wants.Body || wants.Size }

func (t terms) grants(action gomilter.OptAction) bool { return t.actions&action != 0 }

func (t terms) has(option gomilter.OptProtocol) bool { return t.protocol&option != 0 }

// answer is the data of the packet that agrees to these terms.
func (t terms) answer() []byte {
	data := make([]byte, 0, 256)
	for _, word := range []uint32{t.version, uint32(t.actions), uint32(t.protocol)} {
		data = binary.BigEndian.AppendUint32(data, word)
	}
	if !t.grants(gomilter.OptSetMacros) {
		return data
	}
	request := func(stage gomilter.MacroStage, macros ...gomilter.MacroName) {
		data = binary.BigEndian.AppendUint32(data, uint32(stage))
		data = appendTexts(data, strings.Join(macros, " "))
	}
	request(gomilter.StageConnect, gomilter.MacroClientName, macroClientResolve, gomilter.MacroDaemonPort, gomilter.MacroMTAVersion)
	request(gomilter.StageHelo, gomilter.MacroTlsVersion)
	request(gomilter.StageMail, gomilter.MacroQueueId, gomilter.MacroAuthAuthen, gomilter.MacroTlsVersion)
	request(gomilter.StageRcpt, gomilter.MacroQueueId, gomilter.MacroRcptAddr)
	request(gomilter.StageEOM, gomilter.MacroQueueId)
	return data
}
