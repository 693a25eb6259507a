package policyd

import (
	"crypto/sha1"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// eximAnswer is one line that Exim's ${extract} can read: an action, words of
// name=base64, and "end", by which the ACL knows that it has all of it.
type eximAnswer struct {
	mayRelay bool
	capped   bool // for debian.acl, which then refuses less
	outcome  door.Outcome
	replies  words // for postern_prdr, by recipient
	routes   words // for the router, by recipient
	// folders has the addresses of junk_to, for postern_data to verify. Each is in
	// base64, after the digest of its recipient.
	folders []string
}

func refuse(reply door.Reply) *eximAnswer { return &eximAnswer{outcome: door.Outcome{Reply: reply}} }

func (a *eximAnswer) refuseOne(name string, reply door.Reply) {
	a.replies.add("reply_"+digest(name), reply.String())
}

func (a *eximAnswer) drop(name string) { a.route(name, ":blackhole:") }

func (a *eximAnswer) redirect(name string, to []address.Address) {
	if len(to) > 0 {
		a.route(name, redirectData(to))
	}
}

// fallBack says where junk goes if no router takes one of the addresses in to,
// which Exim would otherwise bounce to a sender who may be forged.
func (a *eximAnswer) fallBack(s slot, to []address.Address) {
	before := len(a.folders)
	for _, target := range to {
		if !slices.Contains(s.aliases, target) {
			a.folders = append(a.folders, digest(s.name)+base64.StdEncoding.EncodeToString([]byte(target.Quoted())))
		}
	}
	if len(a.folders) > before {
		a.routes.add("else_"+digest(s.name), redirectData(s.aliases))
	}
}

// redirectData is for a redirect router. In angle brackets, an address cannot be
// taken for a file, a pipe or a comment.
func redirectData(to []address.Address) string {
	var data strings.Builder
	for _, target := range to {
		data.WriteString("<" + target.Quoted() + ">\n")
	}
	return data.String()
}

// route also marks the recipient's domain, in which Exim must not copy routes.
func (a *eximAnswer) route(name, data string) {
	a.routes.add("to_"+digest(name), data)
	if mark := "in_" + digest(name[strings.LastIndexByte(name, '@')+1:]); !strings.Contains(a.routes.String(), mark) {
		a.routes.add(mark, "yes")
	}
}

// digest turns an address into a word that Exim can make too, and look up.
func digest(name string) string {
	sum := sha1.Sum([]byte(name))
	return hex.EncodeToString(sum[:])
}

func (a *eximAnswer) String() string {
	var line words
	action := "accept"
	switch {
	case a.outcome.Reply.Refuses():
		action = "refuse"
		line.add("reply", a.outcome.Reply.String())
	case a.mayRelay:
		action = "relay"
	}
	if a.capped {
		line.add("capped", "yes")
	}
	line.add("routes", a.routes.String())
	line.add("folders", strings.Join(a.folders, ":"))
	line.add("hold", a.outcome.Hold)
	line.add("remove", strings.Join(a.outcome.RemoveNames, ":"))
	line.add("add", a.headersToAdd())
	if sender := a.outcome.Sender; sender != nil {
		line.add("sender", sender.Quoted())
	}
	return "action=" + action + line.String() + a.replies.String() + " end\n\n"
}

// headersToAdd is the argument of add_header, which puts each on top of the last.
func (a *eximAnswer) headersToAdd() string {
	var text strings.Builder
	for _, field := range slices.Backward(a.outcome.Add) {
		text.WriteString(":at_start:" + field.Name + ":" + strings.ReplaceAll(field.Value, "\r\n", "\n") + "\n")
	}
	return text.String()
}

type words struct{ strings.Builder }

// add leaves out an empty value, for which ${extract} would take the next word.
func (w *words) add(name, value string) {
	if value != "" {
		w.WriteString(" " + name + "=" + base64.StdEncoding.EncodeToString([]byte(value)))
	}
}
