package explain

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// WriteText tells the story, and ends on the verdicts, next to the prompt.
func (r *Result) WriteText(w io.Writer) error {
	p := page.New()
	r.writeEnvelope(p)
	for _, rcpt := range r.Recipients {
		r.writeWalks(p, rcpt)
	}
	p.List("DNS records read", r.DNS)
	for _, t := range r.Transactions {
		d := t.document()
		p.List("The message to "+strings.Join(d.Accepted, ", "), d.Edits())
	}
	p.List("Notes", r.Notes)
	p.Section("Verdicts")
	for _, rcpt := range r.Recipients {
		p.Row("", rcpt.Recipient.String(), strings.ToUpper(string(rcpt.Action)), rcpt.Summary())
		for _, remark := range rcpt.Remarks() {
			p.Row("", "", "", remark)
		}
	}
	return p.Print(w)
}

func (r *Result) writeEnvelope(p *page.Page) {
	p.Row("Door", doorNames[r.Case.Door])
	peer := page.Peer(r.Case.Peer)
	switch {
	case r.Relay == "":
		p.Row("Client", peer)
	case r.Client.IsValid():
		p.Row("Peer", peer+"; the external relay "+page.Quoted(r.Relay))
		p.Row("Client", r.Client.String()+", from the relay's Received header")
	default:
		p.Row("Peer", peer+"; the external relay "+page.Quoted(r.Relay))
		p.Row("Client", "unknown, as no Received header names it")
	}
	p.Row("Sender", page.Sender(r.Case.Sender.String()))
	if m := r.Case.Message; m != nil {
		p.Row("Message", fmt.Sprintf("%d bytes, subject %s", m.Size(), page.Quoted(m.Header.Get("Subject"))))
	}
}

// Walk is the rules that were tried for a recipient at one stage.
type Walk struct {
	When  string // "at RCPT" or "after the message"
	Lines []Line
}

// Line is a step of a Walk, in words.
type Line struct {
	Rule, Where, Result string
	Facts               []door.Reading
	Applies             bool // the rule has acted, or would have but for shadow
}

// Walks gives the whole walk at RCPT, and what is new in the one after the message.
func (r *Result) Walks(rcpt *Recipient) []Walk {
	var early, late []Line
	if rcpt.MayRelay && r.Case.Door != door.LocalMilter {
		early = append(early, Line{Rule: door.RuleGate, Result: "may relay"})
	}
	seen := map[stepOutline][]door.Reading{}
	for _, step := range rcpt.Steps {
		outline := stepOutline{step.Rule, step.Rerouted, describe(step.Result)}
		facts, repeated := seen[outline]
		if step.Stage == door.AtRcpt {
			early, seen[outline] = append(early, lineOf(step)), step.Facts
		} else if r.Case.Message != nil && (!repeated || !slices.Equal(facts, step.Facts)) {
			late = append(late, lineOf(step))
		}
	}
	walks := []Walk{{"at RCPT", early}}
	if len(late) > 0 {
		walks = append(walks, Walk{"after the message", late})
	}
	return walks
}

type stepOutline struct {
	rule     string
	rerouted address.Address
	result   string
}

func lineOf(step door.Step) Line {
	line := Line{Rule: step.Rule, Result: describe(step.Result), Facts: step.Facts}
	_, line.Where = filepath.Split(step.Where)
	line.Applies = slices.Contains([]door.ResultKind{door.Shadowed, door.Applied, door.Ruled}, step.Result.Kind)
	if !step.Rerouted.IsNull() {
		line.Result = "for " + step.Rerouted.String() + ": " + line.Result
	}
	return line
}

func (r *Result) writeWalks(p *page.Page, rcpt *Recipient) {
	for _, walk := range r.Walks(rcpt) {
		p.Section("%s, %s", rcpt.Recipient, walk.When)
		if len(walk.Lines) == 0 {
			p.Row("", "there is no rule to walk")
		}
		for _, line := range walk.Lines {
			p.Row("", line.Rule, line.Where, line.Result)
			for _, fact := range line.Facts {
				p.Row("", "", "", "  "+describeFact(fact))
			}
		}
	}
}

func describeFact(fact door.Reading) string {
	text := fact.Name + " = " + fact.Value
	if fact.Value == "" {
		text += `""`
	}
	if fact.Reason != "" {
		text += " (" + fact.Reason + ")"
	}
	return text
}

// Edits says what is done to the message, in words that follow "the message".
func (t JSONTransaction) Edits() []string {
	var lines []string
	if t.Hold != "" {
		lines = append(lines, "is held: "+t.Hold)
	}
	if t.Sender != "" {
		lines = append(lines, "gets the sender "+t.Sender)
	}
	for _, name := range t.Remove {
		lines = append(lines, "loses "+name)
	}
	for _, field := range t.Add {
		lines = append(lines, "gets "+field)
	}
	return lines
}

// Summary says what the client is told, and by which rule.
func (r *Recipient) Summary() string {
	switch {
	case r.Action == Undecided:
		return "passes RCPT; give --message to decide " + page.Quoted(r.Waiting()...)
	case r.Told() == "250":
		return "250, by rule " + page.Quoted(r.Rule)
	case r.Stage == door.AtRcpt:
		return r.Told() + ", at RCPT, by rule " + page.Quoted(r.Rule)
	default:
		return r.Told() + ", after the message, by rule " + page.Quoted(r.Rule)
	}
}

// Remarks are what else there is to say of the verdict.
func (r *Recipient) Remarks() []string {
	var lines []string
	if r.Reason != "" {
		lines = append(lines, r.Reason)
	}
	if r.Action == door.Notify {
		lines = append(lines, "the sender gets a notice: "+r.Reply.String())
	}
	if len(r.To) > 0 {
		lines = append(lines, "the copy goes to "+strings.Join(Strings(r.To), ", "))
	}
	if len(r.Attempts) == 1 && r.Split() {
		lines = append(lines, fmt.Sprintf("split off with 452 at first, and sent again in transaction %d", r.Transaction))
	} else if len(r.Attempts) > 0 {
		for _, a := range r.Attempts {
			lines = append(lines, a.String())
		}
		lines = append(lines, fmt.Sprintf("attempt %d: the verdict above", r.Transaction))
	}
	for _, would := range r.Shadow {
		lines = append(lines, would.String())
	}
	return lines
}

func (a Attempt) String() string {
	if a.Stage == door.AtRcpt {
		return fmt.Sprintf("attempt %d: %d at RCPT, so that other recipients go first", a.Transaction, a.Reply.Code)
	}
	return fmt.Sprintf("attempt %d: %d after the message, as the recipients' verdicts differ", a.Transaction, a.Reply.Code)
}
