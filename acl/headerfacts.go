package acl

import (
	"fmt"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
)

func (t *trial) authorName() string {
	t.needWholeHeader() // a second From could hide in the rest
	return once(&t.fromName, t.header().AuthorName)
}

func headersReader(name string) (func(*trial) []string, error) {
	if !message.ValidName(name) {
		return nil, fmt.Errorf("%q is not the name of a header", name)
	}
	return func(t *trial) []string {
		t.needWholeHeader()
		var texts []string
		for _, field := range t.header().All(name) {
			texts = append(texts, field.Text())
		}
		if t.tracing {
			t.read(door.Reading{Name: fmt.Sprintf("headers(%q)", name), Value: fmt.Sprintf("%q", texts)})
		}
		return texts
	}, nil
}
