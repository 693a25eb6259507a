// This program is the postern command with one more type of check, "subject".
package main

import (
	"context"
	"errors"
	"strings"

	"github.com/postern/postern"
	"github.com/postern/postern/check"
)

func main() {
	postern.Main(check.Type{Name: "subject", New: newSubject})
}

// subject counts the words of a list that a message's Subject holds.
type subject struct {
	Words []string `toml:"words"`
}

func newSubject(decode func(any) error) (check.Check, error) {
	s := &subject{}
	if err := decode(s); err != nil {
		return nil, err
	}
	if len(s.Words) == 0 {
		return nil, errors.New("words must list at least one word")
	}
	return s, nil
}

func (*subject) Needs() check.Need { return check.Header }

func (s *subject) Run(_ context.Context, mail *check.Mail) (check.Result, error) {
	var found []string
	for _, field := range mail.Header {
		if !strings.EqualFold(field.Name, "Subject") {
			continue
		}
		for _, word := range s.Words {
			if strings.Contains(strings.ToLower(field.Value), strings.ToLower(word)) {
				found = append(found, word)
			}
		}
	}
	return check.Result{Hit: len(found) > 0, Score: float64(len(found)), Text: strings.Join(found, ", ")}, nil
}
