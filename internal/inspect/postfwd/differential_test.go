package postfwd

import (
	"bufio"
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/policyd"
)

var (
	ruleSets  = flag.Int("postfwd.sets", 54, "how many generated rule sets to compare with postfwd")
	firstSeed = flag.Uint64("postfwd.seed", 0, "the seed of the first rule set")
)

const (
	site = "timezone = \"UTC\"\nlocal_domains = [\"example.org\", \"example.net\"]\npolicyd = { listen = \"inet:127.0.0.1:10040\" }\n"

	// behindPostfwd is refused by a restriction that follows postfwd, and by a rule that follows the imported ones.
	behindPostfwd = "gone@example.org"
	behindReply   = "550 5.1.1 gone"
	behindRule    = "\n[[rule]]\nrecipient = \"" + behindPostfwd + "\"\naction = \"reject\"\nreply = \"" + behindReply + "\"\n"
)

func otherFeatures() []string {
	return []string{
		"backslash", "indented line", "recipient", "protocol_state", "DATA", "comparison",
		"REJECT", "DEFER", "reply code", "item in reply", "size in reply", "dnsbltext", "DUNNO", "OK", "HOLD", "DISCARD", "WARN", "PREPEND",
		"jump", "score", "lower score", "score set or multiplied", "threshold", "request_score", "set", "set a sum", "variable", "rblcount=all",
		"rate()", "rate() of messages", "rcpt()", "size()",
	}
}

// A feature counts as tried only if Postern agrees with postfwd, and stops
// agreeing when one use of that feature is taken out of what it imports.
func TestTheImportedPolicyAnswersAsPostfwdDoes(t *testing.T) {
	proctest.Needs(t, "postfwd")
	dns, dir := dnstest.Start(t, madeZone()...), t.TempDir()
	for name, text := range listFiles() {
		writeFile(t, dir, name, strings.ReplaceAll(text, "DIR", dir))
	}
	tried := map[string]bool{}
	for i := range *ruleSets {
		seed := *firstSeed + uint64(i)
		passed := t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			g := newGenerator(seed)
			s := g.ruleSet(int(seed % 6))
			mails := g.mails(s)
			// Debian runs postfwd2, which can count only as a daemon.
			program := "postfwd2"
			if s.hasLimits || seed/6%2 == 1 {
				program = "postfwd1"
			}
			want := s.deliver(startPostfwd(t, program, s.text(dir), dns), mails)

			imported, policy := importText(t, s.text(dir))
			if len(imported.Differences) > 0 {
				t.Fatalf("not all was carried over:\n%s", policy)
			}
			for i, got := range s.deliver(s.startPostern(t, policy), mails) {
				if got != want[i] {
					t.Fatalf("%s: %q\nPostern: %q\nfor %+v\n%s", program, want[i], got, mails[i], policy)
				}
			}
			for feature, lacking := range s.without() {
				tried[feature] = tried[feature] || slices.ContainsFunc(lacking, func(other ruleSet) bool {
					_, policy := importText(t, other.text(dir))
					return !slices.Equal(s.deliver(s.startPostern(t, policy), mails), want)
				})
			}
		})
		if !passed {
			return
		}
	}
	for _, feature := range slices.AppendSeq(otherFeatures(), maps.Keys(itemsByFeature())) {
		if !tried[feature] {
			t.Errorf("no answer depended on the feature %q", feature)
		}
	}
}

// policyServer is postfwd or policyd.
type policyServer struct {
	t        *testing.T
	requests io.Writer
	answers  *bufio.Reader
	setClock func(time.Time)
	// isPostern says that it takes several calls at DATA, and has the restriction behind postfwd as a rule.
	isPostern bool
}

func (s policyServer) ask(request string) string {
	_, err := io.WriteString(s.requests, "request=smtpd_access_policy\nprotocol_name=ESMTP\n"+request+"\n")
	for err == nil {
		var line string
		line, err = s.answers.ReadString('\n')
		if action, found := strings.CutPrefix(line, "action="); found {
			return strings.Replace(strings.TrimSpace(action), "postfwd2 score", "postfwd score", 1)
		}
	}
	s.t.Fatalf("no answer to\n%s: %v", request, err)
	return ""
}

// plugin gives postfwd the test's DNS server alone, and makes it read the time from a file.
// Net::DNS ignores a default for nameservers, and taint mode refuses a port from the environment.
const plugin = `$| = 1;
my ($host, $port, $new) = ("%s", %s, Net::DNS::Resolver->can("new"));
*Net::DNS::Resolver::new = sub { $new->(@_, nameservers => [$host], port => $port) };
my $resolver = Net::DNS::Resolver->new(retry => 1);
join(" ", $resolver->nameservers, $resolver->port) eq "$host $port" or die "the resolver is not the test's";
*postfwd::time = *postfwd2::server::time = sub () { open(my $file, "<", "%s") or die $!; return scalar <$file> };
1;
`

// startPostfwd runs it on standard input and output, where it needs no port and no root.
func startPostfwd(t *testing.T, program, rules string, dns *dnstest.Server) policyServer {
	dir := t.TempDir()
	clock := writeFile(t, dir, "clock", "0")
	host, port, _ := net.SplitHostPort(dns.Addr())
	cmd := exec.Command(proctest.Find(t, program, "postfwd"), "--nodaemon", "--perfmon", "--cache", "0", "--pidfile", filepath.Join(dir, "pid"),
		"--plugins", writeFile(t, dir, "plugin.pl", fmt.Sprintf(plugin, host, port, clock)), "--file", writeFile(t, dir, "postfwd.cf", rules))
	cmd.Env = []string{"TZ=UTC"}
	stdin, requests := pipe(t)
	answers, stdout := pipe(t)
	cmd.Stdin, cmd.Stdout = stdin, stdout
	proctest.StartCmd(t, cmd)
	_ = stdout.Close() // so that its end is seen
	_ = answers.SetDeadline(time.Now().Add(time.Minute))
	return policyServer{t, requests, bufio.NewReader(answers), func(at time.Time) { writeFile(t, dir, "clock", fmt.Sprint(at.Unix())) }, false}
}

func pipe(t *testing.T) (r, w *os.File) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = r.Close(), w.Close() })
	return r, w
}

func (s ruleSet) startPostern(t *testing.T, policy string) policyServer {
	if !s.asksLater {
		policy += behindRule
	}
	loaded := policytest.Load(t, site+policy, madeZone()...)
	var clock atomic.Int64
	loaded.Services.Now = func() time.Time { return time.Unix(clock.Load(), 0) }
	timed := loaded.Policy.With(loaded.Services)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := policyd.Server{Policy: func() *acl.Policy { return timed }, Log: slog.New(slog.DiscardHandler)}
	ctx, stop := context.WithCancel(context.Background())
	go func() { _ = server.Serve(ctx, l) }()
	t.Cleanup(stop)
	conn, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return policyServer{t, conn, bufio.NewReader(conn), func(at time.Time) { clock.Store(at.Unix()) }, true}
}

// deliver plays Postfix, and says of each message what became of its recipients.
func (s ruleSet) deliver(server policyServer, mails []mail) []string {
	fates := make([]string, len(mails))
	for i, m := range mails {
		server.setClock(m.at)
		fates[i] = strings.ToLower(strings.Join(s.deliverOne(server, m, fmt.Sprintf("instance=%d\n%s", i, m.attributes)), " | "))
	}
	return fates
}

func (s ruleSet) deliverOne(server policyServer, m mail, envelope string) []string {
	var fates, taken []string
	var whole wholeMessage
	for _, rcpt := range m.recipients {
		action := server.ask(envelope + "protocol_state=RCPT\nsize=0\nrecipient_count=0\nrecipient=" + rcpt + "\n")
		refusal := whole.obey(action)
		ends := refusal != "" || action == "OK" || whole.held || whole.discarded
		if rcpt == behindPostfwd && !ends && !server.isPostern && !s.asksLater {
			refusal = behindReply
		}
		if fates = append(fates, refusal); refusal == "" {
			taken = append(taken, rcpt)
		}
	}
	var calls []string
	switch {
	case len(taken) == 0:
	case server.isPostern:
		calls = []string{"DATA\npolicy_context=1", "DATA\npolicy_context=2", "END-OF-MESSAGE"}
	case s.hasLimits:
		calls = []string{"END-OF-MESSAGE"}
	case s.asksLater:
		calls = []string{"DATA", "END-OF-MESSAGE"}
	}
	only, refusal := "", ""
	if len(taken) == 1 {
		only = taken[0]
	}
	for _, call := range calls {
		if refusal == "" && !whole.discarded {
			refusal = whole.obey(server.ask(fmt.Sprintf("%sprotocol_state=%s\nqueue_id=Q\nsize=%d\nrecipient_count=%d\nrecipient=%s\n", envelope, call, m.size, len(taken), only)))
		}
	}
	for i := range fates {
		fates[i] = cmp.Or(fates[i], refusal, whole.String())
	}
	return fates
}

type wholeMessage struct {
	held, discarded bool
	headers         []string
}

func (w wholeMessage) String() string {
	if w.discarded {
		return "discarded"
	}
	return fmt.Sprintf("taken, held %t, with %q", w.held, w.headers)
}

// After the data, Postern names a refused recipient to a client that has logged in.
var accessAction = regexp.MustCompile(`^(\S+) *(?:\d(\.\d+\.\d+) +)?(?:<a@example.org>: )?(.*)`)

// obey does what access(5) says, with Postfix's stock codes, and returns the refusal if it is one.
func (w *wholeMessage) obey(action string) string {
	parts := accessAction.FindStringSubmatch(action)
	word, status, text := strings.ToUpper(parts[1]), cmp.Or(parts[2], ".7.1"), parts[3]
	switch word {
	case "HOLD":
		w.held = true
	case "DISCARD":
		w.discarded = true
	case "PREPEND":
		w.headers = withOnce(w.headers, text)
	case "REJECT":
		word = "554"
	case "DEFER", "DEFER_IF_PERMIT":
		word = "450"
	}
	if word[0] != '4' && word[0] != '5' {
		return ""
	}
	return word + " " + word[:1] + status + " " + cmp.Or(text, "Access denied")
}

func writeFile(t testing.TB, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func importText(t testing.TB, rules string) (*Policy, string) {
	t.Helper()
	imported, err := Import(writeFile(t, t.TempDir(), "postfwd.cf", rules))
	if err != nil {
		t.Fatal(err)
	}
	var policy strings.Builder
	if err := imported.Write(&policy); err != nil {
		t.Fatal(err)
	}
	return imported, policy.String()
}
