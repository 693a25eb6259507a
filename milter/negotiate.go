package milter

import (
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

// options make a go-milter server agree to these terms.
func (t terms) options() []gomilter.Option {
	options := []gomilter.Option{gomilter.WithNegotiationCallback(
		func(_, _ uint32, _, _ gomilter.OptAction, _, _ gomilter.OptProtocol, _ gomilter.DataSize) (
			uint32, gomilter.OptAction, gomilter.OptProtocol, gomilter.DataSize, error,
		) {
			return t.version, t.actions, t.protocol, gomilter.DataSize64K, nil
		})}
	if !t.grants(gomilter.OptSetMacros) {
		return options
	}
	request := func(stage gomilter.MacroStage, macros ...gomilter.MacroName) {
		options = append(options, gomilter.WithMacroRequest(stage, macros))
	}
	request(gomilter.StageConnect, gomilter.MacroClientName, macroClientResolve, gomilter.MacroDaemonPort, gomilter.MacroMTAVersion)
	request(gomilter.StageHelo, gomilter.MacroTlsVersion)
	request(gomilter.StageMail, gomilter.MacroQueueId, gomilter.MacroAuthAuthen, gomilter.MacroTlsVersion)
	request(gomilter.StageRcpt, gomilter.MacroQueueId, gomilter.MacroRcptAddr)
	request(gomilter.StageEOM, gomilter.MacroQueueId)
	return options
}
