package milter

import (
	"fmt"
	"slices"
	"strings"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/policy/door"
)

// editor tells the MTA what to change in a message that is accepted.
type editor struct {
	mta
	mail *mail
}

func (e editor) carryOut(outcome door.Outcome) error {
	if err := e.route(outcome.Verdicts); err != nil {
		return fmt.Errorf("changing the recipients: %w", err)
	}
	if outcome.Sender != nil {
		if err := e.changeFrom(bracket(outcome.Sender.Quoted())); err != nil {
			return fmt.Errorf("changing the sender: %w", err)
		}
	}
	if err := e.changeFields(outcome); err != nil {
		return fmt.Errorf("folding or removing a header: %w", err)
	}
	if err := e.addFields(outcome); err != nil {
		return fmt.Errorf("adding a header: %w", err)
	}
	if outcome.Fold {
		if err := e.foldBody(); err != nil {
			return fmt.Errorf("folding the body: %w", err)
		}
	}
	if outcome.Hold != "" {
		if err := e.quarantine(outcome.Hold); err != nil {
			return fmt.Errorf("holding it: %w", err)
		}
	}
	return nil
}

// route removes and adds recipients. Removals come first, since an MTA may take
// an old address and a new one for the same.
func (e editor) route(verdicts []door.Verdict) error {
	remove, add := reroute(e.mail.recipients, verdicts)
	for _, path := range remove {
		if err := e.removeRecipient(path); err != nil {
			return err
		}
	}
	for _, r := range add {
		if err := e.addRecipient(r.path, r.dsn); err != nil {
			return err
		}
	}
	return nil
}

// addition is a new recipient, with the DSN parameters of the one it comes from.
type addition struct{ path, dsn string }

// reroute compares the recipients that the MTA has with those it should have.
func reroute(given []recipient, verdicts []door.Verdict) (remove []string, add []addition) {
	if !slices.ContainsFunc(verdicts, func(v door.Verdict) bool { return v.Dropped() || len(v.To) > 0 }) {
		return nil, nil
	}
	targets := map[address.Address][]address.Address{}
	wanted := map[address.Address]bool{}
	for _, v := range verdicts {
		targets[v.Recipient] = targetsOf(v)
		for _, to := range targets[v.Recipient] {
			wanted[to] = true
		}
	}
	// An MTA keeps one of two addresses that differ only in case. Where one of
	// them stays, removing the other could take the copy of both.
	staying := map[address.Address]bool{}
	for _, r := range given {
		if wanted[r.Address] {
			staying[r.Address.Folded()] = true
		}
	}
	removed := map[string]bool{}
	for _, r := range given {
		// An MTA looks a recipient up by its text, and ignores one that it does
		// not find. Postfix has kept only the bare one.
		for _, text := range []string{r.Given, r.Bare} {
			if !staying[r.Address.Folded()] && !removed[text] {
				removed[text] = true
				remove = append(remove, text)
			}
		}
	}
	for _, r := range given {
		for _, to := range targets[r.Address] {
			if !staying[to.Folded()] {
				staying[to.Folded()] = true
				add = append(add, addition{bracket(to.Quoted()), r.dsn})
			}
		}
	}
	return remove, add
}

func targetsOf(v door.Verdict) []address.Address {
	switch {
	case v.Dropped():
		return nil
	case len(v.To) > 0:
		return v.To
	default:
		return []address.Address{v.Recipient}
	}
}

// changeFields removes and folds fields, last first. A field is named by its place
// among those of its name, and Postfix counts them anew after each removal.
func (e editor) changeFields(outcome door.Outcome) error {
	if len(outcome.RemoveNames) == 0 && len(outcome.Remove) == 0 && !outcome.Fold {
		return nil
	}
	header := e.mail.content.Header
	places, seen := make([]int, len(header)), map[string]int{}
	for i, field := range header {
		name := strings.ToLower(field.Name)
		seen[name]++
		places[i] = seen[name]
	}
	if slices.ContainsFunc(outcome.RemoveNames, message.Field{Name: authres.FieldName}.Is) {
		kept := seen[strings.ToLower(authres.FieldName)]
		for n := min(e.mail.unseenResults, message.MaxHeaderFields-len(outcome.Remove)); n > 0; n-- {
			if err := e.changeField(kept+n, authres.FieldName, ""); err != nil {
				return err
			}
		}
	}
	for i, field := range slices.Backward(header) {
		changed := field
		if _, removed := slices.BinarySearch(outcome.Remove, i); removed {
			if err := e.changeField(places[i], field.Name, ""); err != nil {
				return err
			}
		} else if outcome.Fold {
			changed = field.Folded(e.mail.lines.limit)
		}
		if changed != field {
			if err := e.changeField(places[i], field.Name, e.terms.valueForMTA(changed)); err != nil {
				return err
			}
		}
	}
	return nil
}

// foldBody gives the MTA the body as it was signed.
func (e editor) foldBody() error {
	folded, err := e.mail.content.Folded(e.mail.lines.limit)
	if err != nil {
		return err
	}
	defer func() { _ = folded.Close() }()
	if folded.Body.Size() == e.mail.content.Body.Size() {
		return nil
	}
	return e.replaceBody(folded.Body.Reader())
}

// addFields puts each field on top, so the first goes last.
func (e editor) addFields(outcome door.Outcome) error {
	for _, field := range slices.Backward(outcome.Add) {
		if outcome.Fold {
			field = field.Folded(e.mail.lines.limit)
		}
		if err := e.insertField(field.Name, e.terms.valueForMTA(field)); err != nil {
			return err
		}
	}
	return nil
}

func (t terms) valueForMTA(field message.Field) string {
	if t.has(gomilter.OptHeaderLeadingSpace) {
		return field.Value
	}
	return strings.TrimPrefix(field.Value, " ")
}

// fieldFromMTA gives a field the bytes that it had in SMTP. Folds arrive as LF,
// and an MTA that drops the space after the colon is taken to have had one.
func (t terms) fieldFromMTA(name, value string) message.Field {
	if !t.has(gomilter.OptHeaderLeadingSpace) {
		value = " " + value
	}
	return message.Field{Name: name, Value: strings.ReplaceAll(strings.ReplaceAll(value, "\r\n", "\n"), "\n", "\r\n")}
}

func bracket(text string) string { return "<" + text + ">" }
