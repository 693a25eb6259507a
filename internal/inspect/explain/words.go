package explain

import (
	"cmp"

	"github.com/postern/postern/internal/policy/door"
)

// describe says what came of a step.
func describe(r door.Result) string {
	switch r.Kind {
	case door.PassedOver:
		switch r.Why {
		case door.LeftToMilter:
			return "left to the milter"
		case door.ShadowEnded:
			return "not reached, were the shadow rules in force"
		}
		return "passed over" + reasons[r.Why] + r.Detail
	case door.Waits:
		return "waits for the message"
	case door.Undecided:
		return "undecided" + reasons[r.Why] + r.Detail
	case door.Shadowed:
		return "shadow: would " + door.Shadow{Action: string(r.Action)}.Verb()
	case door.Applied:
		return cmp.Or(r.Detail, string(r.Action))
	case door.Ruled:
		return withDetail(cmp.Or(r.Reply.String(), string(r.Action)), " (", r.Detail, ")")
	default:
		return withDetail("does not apply", ": ", r.Detail, "")
	}
}

var reasons = map[door.Why]string{
	door.DoorCannot:      ": this door cannot carry it out",
	door.LocalMail:       " for local mail",
	door.RelayedMail:     " for mail from an external relay",
	door.NoStranger:      " for a trusted or unknown client",
	door.ReplacedAlready: ": the address has been replaced already",
	door.SizeUnknown:     ": the size is not known yet",
	door.Unscanned:       ": no scanner's result for this message",
	door.AcceptUndecided: ": an accept above might have applied",
	door.Failed:          ": ",
}

func withDetail(text, before, detail, after string) string {
	if detail == "" {
		return text
	}
	return text + before + detail + after
}
