package mtalog

import (
	"strings"
	"time"
)

// parser turns lines into events.
//
// No MTA escapes all that a client or a remote server chose, so nothing here searches a
// line for a field. Each line is read from its start, where the MTA speaks, and one that
// could be read in two ways gives no event.
type parser struct {
	now      func() time.Time
	messages memory
	events   []Event // of the line in hand

	eximRefusal string             // the last, since Exim sends each to syslog twice
	refusals    map[string][]Event // sendmail's, which wait for their envelope
	refusalsLen int
}

func newParser() *parser { return &parser{now: time.Now, refusals: map[string][]Event{}} }

// entry is a line of the log without its framing.
type entry struct {
	stamp   string    // the time as a file has it, which is parsed only for an event
	time    time.Time // or as the journal has it
	program string
	pid     string
	text    string
}

// maxLine is more than syslog passes on, and than any MTA writes of one delivery.
const maxLine = 16 << 10

// line reads a line of a file. The events are valid until the next call.
func (p *parser) line(line string) []Event {
	line = strings.TrimSuffix(line, "\r")
	if stamp, text := cutEximStamp(line); stamp != "" {
		p.eximRefusal = "" // Exim's own file has no doubles
		return p.entry(entry{stamp: stamp, program: "exim", text: text})
	}
	var e entry
	if len(line) > len(time.Stamp) && line[3] == ' ' {
		end := len(time.Stamp) + strings.IndexByte(line[len(time.Stamp):], ' ') // after any fraction
		e.stamp, line = line[:end], line[end+1:]
	} else {
		e.stamp, line, _ = strings.Cut(line, " ")
	}
	_, line, _ = strings.Cut(line, " ") // the host
	tag, text, _ := strings.Cut(line, " ")
	tag, isTag := strings.CutSuffix(tag, ":")
	if !isTag {
		return nil
	}
	e.program, e.pid, _ = strings.Cut(strings.TrimSuffix(tag, "]"), "[")
	e.text = text
	return p.entry(e)
}

func (p *parser) entry(e entry) []Event {
	p.events = p.events[:0]
	if len(e.text) > maxLine {
		return nil
	}
	switch e.program {
	case "exim", "exim4":
		p.exim(e)
	case "sendmail", "sm-mta", "sm-msp", "sm-msp-queue", "postern-queue": // the last deletes in sendmail's place
		p.sendmail(e)
	default:
		// syslog_name may be anything, but the daemon's own name always comes last.
		if slash := strings.LastIndexByte(e.program, '/'); slash > 0 {
			p.postfix(e, e.program[slash+1:])
		}
	}
	return p.events
}

// add gives out an event, with the envelope that is remembered unless it has its own.
func (p *parser) add(e entry, event Event) {
	event.Time = e.time
	if event.Time.IsZero() {
		event.Time = parseStamp(e.stamp, p.now())
	}
	if event.Time.IsZero() {
		return
	}
	if known := p.messages.find(event.QueueID); known != nil && event.Envelope == (Envelope{}) {
		event.Envelope = known.Envelope
	}
	if event.Original == event.Recipient {
		event.Original = ""
	}
	if event.Status == Sent && event.NextQueueID == "" {
		event.NextQueueID = nextQueueID(event.Reply)
	}
	event.Relay, event.Reply = clean(event.Relay, maxName), clean(event.Reply, maxReply)
	p.events = append(p.events, event)
}

// cutEximStamp cuts the time, with the fraction and zone that Exim can be told to add.
func cutEximStamp(line string) (stamp, rest string) {
	if len(line) <= len(time.DateTime) || line[4] != '-' || line[10] != ' ' || line[13] != ':' {
		return "", line
	}
	end := len(time.DateTime) + strings.IndexByte(line[len(time.DateTime):], ' ')
	if zone := line[end+1:]; len(zone) > 5 && (zone[0] == '+' || zone[0] == '-') && isDigits(zone[1:5]) && zone[5] == ' ' {
		end += len(" +0000")
	}
	return line[:end], line[end+1:]
}

// parseStamp returns the zero time for what is no time.
func parseStamp(stamp string, now time.Time) time.Time {
	if len(stamp) < len(time.Stamp) {
		return time.Time{}
	}
	layout := time.Stamp
	switch {
	case stamp[10] == 'T' && isDigits(stamp[len(stamp)-4:]):
		layout = "2006-01-02T15:04:05-0700"
	case stamp[10] == 'T':
		layout = time.RFC3339
	case stamp[4] == '-' && stamp[len(stamp)-6] == ' ':
		layout = time.DateTime + " -0700"
	case stamp[4] == '-':
		layout = time.DateTime
	}
	t, err := time.ParseInLocation(layout, stamp, now.Location())
	if err != nil {
		return time.Time{}
	}
	if layout != time.Stamp {
		return t
	}
	// syslog's old format has no year. Take the latest that is not well in the future.
	for year := now.Year() + 1; ; year-- {
		dated := time.Date(year, t.Month(), t.Day(), t.Hour(), t.Minute(), t.Second(), t.Nanosecond(), now.Location())
		if dated.Sub(now) < 48*time.Hour {
			return dated
		}
	}
}

// nextQueueID finds the id in the reply with which Postfix, Exim or sendmail takes a
// message. A content filter passes on the reply that it got, after words of its own.
func nextQueueID(reply string) string {
	before, isSendmail := strings.CutSuffix(reply, " Message accepted for delivery")
	space := strings.LastIndexByte(before, ' ')
	before, id := before[:space+1], before[space+1:]
	eximID, isExim := strings.CutPrefix(id, "id=")
	switch {
	case isSendmail && isSendmailID(id):
		return id
	case isExim && strings.HasSuffix(before, "OK ") && isEximID(eximID):
		return eximID
	case (strings.HasSuffix(before, " queued as ") || before == "forwarded as ") && isPostfixID(id):
		return id
	}
	return ""
}
