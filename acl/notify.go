package acl

import (
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/door"
)

// canNotify reports whether a refusal may be told by a notice. Only the sender's
// own SPF record can show that the notice is not backscatter.
func (t *Transaction) canNotify() bool {
	return t.policy.config.Message.Mixed == config.Notify && t.senderIsVerified()
}

func (t *Transaction) senderIsVerified() bool {
	return t.role.editsRecipients() &&
		t.relay == nil && t.envelope.Sender.Valid() && !t.envelope.Sender.Routes() && t.spf().Result == mailauth.Pass
}

func (v verdicts) sendNotice() error {
	notice := door.Notice{Envelope: *v.envelope, Header: v.header()}
	for _, w := range v.with(door.Notify) {
		if !slices.Contains(v.envelope.NoNotice, w.rcpt.address) {
			notice.Refused = append(notice.Refused, w.verdict())
		}
	}
	if len(notice.Refused) == 0 {
		return nil
	}
	return v.policy.services.Notify(v.deadline.context(), notice)
}
