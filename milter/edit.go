package milter

import (
	"fmt"
	"slices"
	"strings"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
)

// editor tells the MTA what to change in a message that is accepted.
type editor struct {
	mta   gomilter.Modifier
	terms terms
	mail  *mail
}

func (e editor) carryOut(outcome door.Outcome) error {
	if err := e.route(outcome.Verdicts); err != nil {
		return fmt.Errorf("changing the recipients: %w", err)
	}
	if outcome.Sender != nil {
		if err := e.mta.ChangeFrom(bracket(outcome.Sender.Quoted()), ""); err != nil {
			return fmt.Errorf("changing the sender: %w", err)
		}
	}
	if err := e.removeFields(outcome.Remove); err != nil {
		return fmt.Errorf("removing a header: %w", err)
	}
	if err := e.addFields(outcome.Add); err != nil {
		return fmt.Errorf("adding a header: %w", err)
	}
	if outcome.Hold != "" {
		if err := e.mta.Quarantine(outcome.Hold); err != nil {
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
		if err := e.mta.DeleteRecipient(path); err != nil {
			return err
		}
	}
	for _, r := range add {
		if !e.terms.grants(gomilter.OptAddRcptWithArgs) {
			r.dsn = ""
		}
		if err := e.mta.AddRecipient(r.path, r.dsn); err != nil {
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

// removeFields goes last first. A field is named by its place among those of its
// name, and Postfix counts them anew after each removal.
func (e editor) removeFields(indexes []int) error {
	if len(indexes) == 0 {
		return nil
	}
	header := e.mail.content.Header
	places, seen := make([]int, len(header)), map[string]int{}
	for i, field := range header {
		name := strings.ToLower(field.Name)
		seen[name]++
		places[i] = seen[name]
	}
	for _, i := range slices.Backward(indexes) {
		if err := e.mta.ChangeHeader(places[i], header[i].Name, ""); err != nil {
			return err
		}
	}
	return nil
}

// addFields puts each field on top, so the first goes last.
func (e editor) addFields(fields message.Header) error {
	// go-milter would make do with OptChangeHeader, but sendmail does not.
	if len(fields) > 0 && !e.terms.grants(gomilter.OptAddHeader) {
		return gomilter.ErrModificationNotAllowed
	}
	for _, field := range slices.Backward(fields) {
		if !e.terms.has(gomilter.OptHeaderLeadingSpace) {
			field.Value = strings.TrimPrefix(field.Value, " ")
		}
		if err := e.mta.InsertHeader(0, field.Name, field.Value); err != nil {
			return err
		}
	}
	return nil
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
