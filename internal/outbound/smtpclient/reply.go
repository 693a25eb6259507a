package smtpclient

import (
	"bufio"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/mail/safetext"
)

const maxReplyLines = 200

// Reply is a remote's answer to a command. Its lines are printable ASCII.
type Reply struct {
	Code  int
	Lines []string
}

// OK reports a 2xx reply.
func (r Reply) OK() bool { return r.Code/100 == 2 }

// Permanent reports a 5xx reply.
func (r Reply) Permanent() bool { return r.Code/100 == 5 }

// String returns the whole reply on one line.
func (r Reply) String() string {
	status, text := r.Status()
	return strings.Join(strings.Fields(fmt.Sprint(r.Code, " ", status, " ", text)), " ")
}

var enhancedStatus = regexp.MustCompile(`^[245]\.\d{1,3}\.\d{1,3}(?: |$)`)

// Status returns the enhanced status code (RFC 2034), or "" if there is none
// that agrees with Code, and the rest of the text on one line.
func (r Reply) Status() (status, text string) {
	var words []string
	for i, line := range r.Lines {
		prefix := enhancedStatus.FindString(line)
		if i == 0 && prefix != "" && int(prefix[0]-'0') == r.Code/100 {
			status = strings.TrimSpace(prefix)
		}
		words = append(words, line[len(prefix):])
	}
	return status, safetext.Reply(strings.Join(words, " "))
}

var replyLine = regexp.MustCompile(`^[2-5]\d\d(?:[ -]|$)`)

// readReply follows RFC 5321 §4.2. A reply that changes its code midway is
// refused, so that a refusal can never be read as consent.
func readReply(r *bufio.Reader) (Reply, error) {
	var reply Reply
	for range maxReplyLines {
		raw, err := r.ReadSlice('\n')
		if errors.Is(err, bufio.ErrBufferFull) {
			return Reply{}, errors.New("a line of the reply is too long")
		} else if err != nil {
			return Reply{}, err
		}
		line := strings.TrimRight(string(raw), "\r\n")
		if !replyLine.MatchString(line) {
			return Reply{}, fmt.Errorf("not an SMTP reply: %+.60q", line)
		}
		code, _ := strconv.Atoi(line[:3])
		if reply.Code != 0 && code != reply.Code {
			return Reply{}, fmt.Errorf("a reply began as %d and went on as %d", reply.Code, code)
		}
		reply.Code, reply.Lines = code, append(reply.Lines, safetext.Reply(line[min(4, len(line)):]))
		if !strings.HasPrefix(line[3:], "-") {
			return reply, nil
		}
	}
	return Reply{}, errors.New("the reply has too many lines")
}
