package e2e_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/policy/door"
)

// scenario is one message, and what must come of it.
type scenario struct {
	name string

	client, helo string // default: a stranger, lab.Helo
	login, tls   bool
	from         string // default: outsideSender; "<>" is the null sender
	to           string // separated by spaces; "bob@" is bob@example.org
	headers      []string
	large        bool

	want   string // as outcome.String writes it
	except []difference
}

// difference is another outcome in some columns, and the row of docs/mtas.md
// that owns up to it.
type difference struct {
	row, want string
	columns   []column
	// unasked is set where the MTA answers by itself, which explain cannot foresee.
	unasked bool
}

func (sc scenario) in(via column) difference {
	for _, d := range sc.except {
		if slices.Contains(d.columns, via) {
			return d
		}
	}
	return difference{want: sc.want}
}

// letter is a scenario made ready to send. Its number is in its subject and in
// its sender's tag, by which it is known in the sink and in the queue.
type letter struct {
	scenario
	subject, sender, text string
	recipients            []string
}

func (sc scenario) letter(number int) letter {
	l := letter{scenario: sc, subject: fmt.Sprint("scenario ", number)}
	l.client, l.helo = cmp.Or(sc.client, strangerIP), cmp.Or(sc.helo, lab.Helo)
	if sc.from != "<>" {
		l.sender = strings.Replace(cmp.Or(sc.from, outsideSender), "@", fmt.Sprintf("+%d@", number), 1)
	}
	for _, to := range strings.Fields(sc.to) {
		if strings.Index(to, "@") == len(to)-1 {
			to += lab.Domain
		}
		l.recipients = append(l.recipients, to)
	}
	if l.text = lab.Message(l.subject, sc.headers...); sc.large {
		l.text += strings.Repeat("Enough to make this a large message.\n", 300)
	}
	return l
}

// answer is the last word on one recipient.
type answer struct {
	reply     string
	split     bool // it got 452 first, and was sent again
	afterData bool
}

// outcome is what the client was told, and where the message went.
type outcome struct {
	answers []answer
	copies  []string
}

var replyCodes = regexp.MustCompile(`^\d{3}( \d\.\d+\.\d+)?`)

// String gives, for instance, "250, 452 then 550 5.7.1 after data -> bob@".
func (o outcome) String() string {
	var answers []string
	for _, a := range o.answers {
		text := replyCodes.FindString(a.reply)
		if text[0] == '2' {
			text = "250"
		} else if a.afterData {
			text += " after data"
		}
		if a.split {
			text = "452 then " + text
		}
		answers = append(answers, text)
	}
	copies := strings.ReplaceAll(strings.Join(slices.Sorted(slices.Values(o.copies)), ", "), "@"+lab.Domain, "@")
	return strings.TrimSuffix(strings.Join(answers, ", ")+" -> "+copies, " -> ")
}

// watchedHeaders are those that the table's rules add or remove.
var watchedHeaders = []string{"X-Spam-Flag", "X-Tag", "X-Secret"}

// copyFor describes one recipient's copy, with what is unusual about it.
func (l letter) copyFor(recipient, sender string, header func(name string) []string) string {
	if sender != l.sender {
		recipient += " from " + sender
	}
	for _, name := range watchedHeaders {
		for _, value := range header(name) {
			recipient += " [" + name + ": " + value + "]"
		}
	}
	return strings.ToLower(recipient)
}

// explained is the outcome that "postern explain" foresees.
func (s mailSite) explained(t *testing.T, l letter) outcome {
	args := []string{
		"explain", "--json", "--door", s.via.explainDoor(), "--client", l.client, "--client-name", parityNames[l.client],
		"--helo", l.helo, "--sender", cmp.Or(l.sender, "<>"), "--message", s.WriteFile("message.eml", l.text), fmt.Sprint("--tls=", l.tls),
	}
	if l.login {
		args = append(args, "--login", lab.Login)
	}
	for _, recipient := range l.recipients {
		args = append(args, "--recipient", recipient)
	}
	var document explain.Document
	if err := json.Unmarshal([]byte(s.postern.Run(t, args...)), &document); err != nil {
		t.Fatal(err)
	}
	var o outcome
	for _, r := range document.Recipients {
		o.answers = append(o.answers, answer{r.Reply, r.Split, r.Stage == door.AfterMessage})
		for _, transaction := range document.Transactions {
			if r.Reply[0] == '2' && slices.Contains(transaction.Accepted, r.Address) {
				o.copies = append(o.copies, l.foreseenCopies(r, transaction)...)
			}
		}
	}
	return o
}

func (l letter) foreseenCopies(r explain.JSONRecipient, transaction explain.JSONTransaction) []string {
	switch r.Action {
	case door.Discard:
		return nil
	case door.Notify:
		return []string{"notice about " + r.Address}
	case door.Hold:
		return []string{"held for " + r.Address}
	}
	header := func(name string) (values []string) {
		fields := transaction.Add
		if !slices.Contains(transaction.Remove, name) {
			fields = slices.Concat(fields, l.headers)
		}
		for _, field := range fields {
			if value, found := strings.CutPrefix(field, name+": "); found {
				values = append(values, value)
			}
		}
		return values
	}
	if r.To == nil {
		r.To = []string{r.Address}
	}
	var copies []string
	for _, to := range r.To {
		if !strings.Contains(to, "@") { // the MTA qualifies a bare postmaster
			to += "@" + lab.Domain
		}
		copies = append(copies, l.copyFor(to, cmp.Or(transaction.Sender, l.sender), header))
	}
	return copies
}

// send does as a sending MTA would, and tries split recipients again.
func (s mailSite) send(t *testing.T, l letter) []answer {
	c := lab.Dial(t, l.client, s.mx.Addr)
	defer c.Close()
	if l.tls {
		c.StartTLS()
	}
	if c.Hello(l.helo); l.login {
		c.LogIn()
	}
	answers := make([]answer, len(l.recipients))
	for range l.recipients { // each transaction settles one at least
		if slices.ContainsFunc(answers, func(a answer) bool { return a.reply == "" }) {
			s.transact(c, l, answers)
			c.Command("RSET") // Postfix needs it after policyd has refused a message
		}
	}
	return answers
}

// transact is one transaction for the recipients that have no reply yet.
func (s mailSite) transact(c *lab.Client, l letter, answers []answer) {
	var parameters []string
	if s.via == viaPRDR {
		parameters = []string{"PRDR"}
	}
	mail := c.Mail(l.sender, parameters...)
	var accepted []*answer
	for i, recipient := range l.recipients {
		a, reply := &answers[i], mail
		if a.reply != "" {
			continue
		}
		if mail.Code == 250 {
			reply = c.Rcpt(recipient)
		}
		switch reply.Code {
		case 250:
			accepted = append(accepted, a)
		case 452:
			reply.Expect("452 4.5.3")
			a.split = true
		default:
			a.reply = reply.String()
		}
	}
	if accepted == nil {
		return
	}
	last := c.Data(l.text)
	if last.Code == 353 { // PRDR: a reply each, and then one for the message
		for _, a := range accepted {
			a.reply = c.Read().String()
		}
		last = c.Read()
	}
	for _, a := range accepted {
		if a.afterData = true; a.reply == "" || a.reply[0] == '2' {
			a.reply = last.String()
		}
	}
}

var failedRecipient = regexp.MustCompile(`Final-Recipient: rfc822; ?(\S+)`)

// copies finds a letter in the sink and in the queue, and notices about it too.
func (s mailSite) copies(l letter, queue []lab.Queued) (copies []string) {
	for _, d := range s.inbox.Deliveries() {
		if d.Header.Get("Subject") == l.subject {
			for _, to := range d.Recipients {
				copies = append(copies, l.copyFor(to, d.Sender, func(name string) []string { return d.Header[name] }))
			}
		} else if slices.Contains(d.Recipients, l.sender) {
			for _, match := range failedRecipient.FindAllStringSubmatch(d.Data, -1) {
				copies = append(copies, "notice about "+match[1])
			}
		}
	}
	for _, q := range queue {
		if q.Sender == l.sender {
			for _, to := range q.Recipients {
				copies = append(copies, "held for "+to)
			}
		}
	}
	return copies
}

// lineBreak is where Exim has folded a long reply.
var lineBreak = regexp.MustCompile(`\n\d\.\d+\.\d+ `)

// trial is a letter that has been explained and sent.
type trial struct {
	letter
	foreseen, got outcome
}

func (tr trial) check(t *testing.T, via column) {
	d := tr.in(via)
	if got := tr.got.String(); got != d.want {
		t.Errorf("%s:\n  got %s\n want %s\n told %v", tr.name, got, d.want, tr.got.answers)
	}
	if d.unasked {
		return
	}
	if foreseen := tr.foreseen.String(); foreseen != d.want {
		t.Errorf("%s:\n explain says %s\n         want %s", tr.name, foreseen, d.want)
		return
	}
	for i, a := range tr.foreseen.answers { // an MTA may put the address ahead of our words
		words := replyCodes.ReplaceAllString(a.reply, "")
		if got := lineBreak.ReplaceAllString(tr.got.answers[i].reply, " "); a.reply[0] != '2' && !strings.HasSuffix(got, words) {
			t.Errorf("%s: told %q, but explain says %q", tr.name, got, a.reply)
		}
	}
}

func TestParityOfMTAsAndExplain(t *testing.T) {
	eachColumn(t, allColumns, func(t *testing.T, via column) {
		s := via.start(lab.New(t, parityZone()...), parityTable[0].policy)
		daemon := s.postern.Daemon(lab.Serve)
		var trials []trial
		for _, part := range parityTable {
			s.postern.WritePolicy(s.complete(part.policy))
			daemon.Reload(t)
			if part.down {
				daemon.Kill()
			}
			for _, sc := range part.scenarios {
				tr := trial{letter: sc.letter(len(trials))}
				if !sc.in(via).unasked {
					tr.foreseen = s.explained(t, tr.letter) // first, since sending moves the counters
				}
				tr.got.answers = s.send(t, tr.letter)
				if strings.Contains(sc.in(via).want, "notice") {
					s.inbox.Wait(t, tr.sender) // Postern sends it, so an idle MTA proves nothing
				}
				trials = append(trials, tr)
			}
		}
		s.mx.WaitIdle(t)
		queue := s.mx.Queue(t)
		for _, tr := range trials {
			tr.got.copies = s.copies(tr.letter, queue)
			tr.check(t, via)
		}
	})
}

func TestParityDifferencesAreInTheDocs(t *testing.T) {
	docs, err := os.ReadFile("../docs/mtas.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, part := range parityTable {
		for _, sc := range part.scenarios {
			for _, d := range sc.except {
				if !strings.Contains(string(docs), "\n| "+d.row+" |") {
					t.Errorf("%s: docs/mtas.md has no row %q", sc.name, d.row)
				}
			}
		}
	}
}
