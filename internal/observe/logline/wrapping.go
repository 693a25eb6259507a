package logline

import (
	"bytes"
	"encoding/json"
	"regexp"
	"strings"
)

const (
	syslogTime = `(?:[A-Z][a-z]{2} +\d+ [\d:.]+|\d{4}-\d\d-\d\dT\S+)`
	syslogTag  = `[\w./-]+(?:\[\d+\])?: `
)

// innerPrefixes matches what a container's own syslog put before a line that the
// host's syslog has prefixed again. No free text fits in it.
var innerPrefixes = regexp.MustCompile(`^(?: *(?:` +
	`(?:<\d+>)?` + syslogTime + ` (?:[\w.-]+ )?` + syslogTag + // RFC 3164 §4.1
	`|<\d+>1 ` + syslogTime + ` [\w.-]+ [\w./-]+ [\d-]+ [\w-]+ - ` + // RFC 5424 §6
	`|[\w./-]+\[\d+\]: |(?:postern|policyd|milterd): ` +
	`))* *$`)

// cutPrefix returns the line from its first brace. Syslog's tag ends in ": ";
// a brace further on is inside some other program's message, where a client
// could have put a forged decision, say as its HELO.
func cutPrefix(line []byte) (record []byte, ok bool) {
	start := bytes.IndexByte(line, '{')
	if start < 0 {
		return nil, false
	}
	_, afterTag, _ := bytes.Cut(line[:start], []byte(": "))
	return line[start:], len(bytes.TrimSpace(afterTag)) == 0 || innerPrefixes.Match(afterTag)
}

// dockerStart begins each line of Docker's json-file log.
const dockerStart = `{"log":"`

// dockerLog puts together the lines that Docker has cut into parts of 16 KiB.
// Only the last part ends in a newline, and the two streams' parts may alternate.
type dockerLog struct{ stdout, stderr []byte }

// unwrap returns the program's line, or nothing if more of it is to come.
func (l *dockerLog) unwrap(entry []byte) (line []byte, ok bool) {
	var part struct {
		Log    string `json:"log"`
		Stream string `json:"stream"`
	}
	if err := json.Unmarshal(entry, &part); err != nil {
		return nil, false
	}
	begun := &l.stderr
	if part.Stream == "stdout" {
		begun = &l.stdout
	}
	line, *begun = append(*begun, part.Log...), nil
	switch {
	case len(line) > maxLine:
		return nil, false
	case !strings.HasSuffix(part.Log, "\n"):
		*begun = line
		return nil, true
	}
	return bytes.TrimSpace(line), true
}
