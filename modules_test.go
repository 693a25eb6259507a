package postern_test

import (
	"fmt"
	"io"
	"net"
	"net/textproto"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

// buildModule copies a module and builds it against this one, and returns its folder.
func buildModule(t *testing.T, source string) string {
	t.Helper()
	proctest.Needs(t, "a build of "+source)
	dir := t.TempDir()
	must(0, os.CopyFS(dir, os.DirFS(source)))
	// There is no network, so the root's requirements stand in for "go mod tidy".
	const name = "github.com/postern/postern"
	own, _, _ := strings.Cut(string(must(os.ReadFile(source+"/go.mod"))), "\nrequire")
	_, requirements, _ := strings.Cut(string(must(os.ReadFile("go.mod"))), "\nrequire")
	module := fmt.Sprintf("%s\nrequire %s v0.0.0\nreplace %[2]s => %q\nrequire%s", own, name, must(os.Getwd()), requirements)
	must(0, os.WriteFile(dir+"/go.mod", []byte(module), 0o600))
	must(0, os.WriteFile(dir+"/go.sum", must(os.ReadFile("go.sum")), 0o600))

	build := exec.Command("go", "build", ".")
	build.Dir, build.Env = dir, append(os.Environ(), "CGO_ENABLED=0", "GOPROXY=off")
	output, err := build.CombinedOutput()
	if err != nil {
		t.Fatalf("building %s: %v\n%s", source, err, output)
	}
	return dir
}

func TestNamesOfTheLastReleaseStillCompile(t *testing.T) {
	t.Parallel()
	buildModule(t, "testdata/release")
}

type smtpClient struct {
	*textproto.Conn
	t *testing.T
}

// say sends a line, unless it is empty, and expects the start of a reply.
func (c smtpClient) say(line, want string) {
	c.t.Helper()
	if line != "" {
		must(0, c.PrintfLine("%s", line))
	}
	code, text, err := c.ReadResponse(0)
	if got := fmt.Sprint(code, " ", text); err != nil || !strings.HasPrefix(got, want) {
		c.t.Fatalf("%.60q: got %q, %v, want %s", line, got, err, want)
	}
}

func (c smtpClient) send(to, text, want string) {
	c.t.Helper()
	c.say("MAIL FROM:<eve@example.net>", "250")
	c.say("RCPT TO:<"+to+">", "250")
	c.say("DATA", "354")
	c.say(text+"\r\n.", want)
}

func TestEmbedExample(t *testing.T) {
	t.Parallel()
	dir := buildModule(t, "examples/embed")
	start := func(flags ...string) (*proctest.Process, string) {
		cmd := exec.Command(dir+"/postern-embed", append(flags, "-listen", "127.0.0.1:0")...)
		cmd.Dir = dir
		server, listening := proctest.StartCmd(t, cmd), regexp.MustCompile(`listening on (\S+)\n`)
		server.WaitFor("its address", func() bool { return listening.MatchString(server.Output()) })
		return server, listening.FindStringSubmatch(server.Output())[1]
	}
	expectStored := func(pattern string, parts ...string) {
		t.Helper()
		files := must(filepath.Glob(dir + "/mail/*"))
		if len(files) != 1 || !must(filepath.Match(pattern, filepath.Base(files[0]))) {
			t.Fatalf("stored %q, want one %s", files, pattern)
		}
		expectParts(t, string(must(os.ReadFile(files[0]))), parts...)
		must(0, os.Remove(files[0]))
	}
	server, addr := start()
	c := smtpClient{must(textproto.Dial("tcp", addr)), t}
	defer func() { _ = c.Close() }()
	c.say("", "220")
	c.say("EHLO client.example", "250")

	c.say("MAIL FROM:<eve@example.net>", "250")
	for _, outside := range []string{"a@other.example", `"a@other.example"@example.org`, "a%other.example@example.org"} {
		c.say("RCPT TO:<"+outside+">", "550 5.7.1 Relay access denied")
	}
	c.say("MAIL FROM:<other@example.net>", "503")
	c.say("RSET", "250")

	c.send("ann@example.org", "Subject: Lottery\r\n\r\nYou won.", "550 5.7.1 No lotteries, please")
	long := strings.Repeat("x", 5000)
	c.send("sales@example.org", "Authentication-Results: mx.example.org; dkim=pass\r\nSubject: Hi\r\n\r\n..dot\r\n"+long, "250")
	expectStored("*.queued", "MAIL FROM:<eve@example.net>\r\nRCPT TO:<ann@example.org>\r\nRCPT TO:<bob@example.org>\r\n\r\nReceived: from [127.0.0.1]",
		"\r\nX-Greeted-As: client.example\r\nSubject: Hi\r\n\r\n.dot\r\n"+long+"\r\n")
	c.send(`"ann, b"@example.org`, "Subject: Invoice\r\n\r\nPay.", "250")
	expectStored("*.held", `RCPT TO:<"ann, b"@example.org>`)

	c.say("MAIL FROM:<>", "250")
	c.say("RCPT TO:<bob@example.org>", "250")
	c.say("BDAT 6\r\nA: 1", "250")
	c.say("BDAT 6 LAST\r\n\r\nHi", "250")
	expectStored("*.queued", "MAIL FROM:<>\r\n", "\r\nA: 1\r\n\r\nHi\r\n")

	must(0, os.Remove(dir+"/mail"))
	c.send("bob@example.org", "Subject: Nowhere to go\r\n\r\nHi", "451 4.3.0")
	c.say("QUIT", "221")
	server.Stop()
	expectParts(t, server.Output(), `"rule":"lottery"`, `"msg":"stopped"`)

	// A client that stalls in the data gets no reply, and so tries again.
	_, addr = start("-silence", "200ms")
	var heard string
	proctest.WaitFor(t, "a client that gets as far as the data", func() bool {
		conn := must(net.Dial("tcp", addr))
		defer func() { _ = conn.Close() }()
		_, _ = io.WriteString(conn, "HELO a.example\r\nMAIL FROM:<>\r\nRCPT TO:<bob@example.org>\r\nDATA\r\nSubject: Half")
		replies, _ := io.ReadAll(conn)
		heard = string(replies)
		return strings.Contains(heard, "\r\n354 ")
	})
	if !regexp.MustCompile(`\n354 .*\n$`).MatchString(heard) {
		t.Errorf("a stalled client heard %q", heard)
	}
}
