package srs_test

import (
	"bufio"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/srs"
	"github.com/postern/postern/internal/testkit/proctest"
)

const (
	domain = "srs.example.org"
	day    = 24 * time.Hour
)

var newYear = time.Unix(1577836860, 0).UTC()

func write(t testing.TB, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func compile(path string, log *slog.Logger) (*srs.Rewriter, error) {
	var problems tomlfile.Problems
	return srs.Compile(&config.SRS{Domain: domain, Secrets: tomlfile.Path(path)}, log, &problems), problems.Err()
}

func rewriter(t testing.TB, secrets string) (*srs.Rewriter, string) {
	t.Helper()
	path := write(t, filepath.Join(t.TempDir(), "secrets"), secrets)
	r, err := compile(path, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	return r, path
}

// startPostsrsd returns its two tables. Each gives "" for an address that it does not rewrite.
func startPostsrsd(t *testing.T, secrets string, options ...string) (forward, reverse func(string) string) {
	t.Helper()
	addrs := []string{proctest.FreeAddr(t), proctest.FreeAddr(t)}
	port := func(i int) string { return strings.TrimPrefix(addrs[i], "127.0.0.1:") }
	// It closes every descriptor that it could have, which is slow where the limit is high.
	p := proctest.Start(t, "sh", append([]string{"-c", `ulimit -n 256 && exec "$0" "$@"`, proctest.Find(t, "postsrsd", "postsrsd"),
		"-4", "-l127.0.0.1", "-s" + secrets, "-d" + domain, "-f" + port(0), "-r" + port(1)}, options...)...)
	table := func(addr string) func(string) string {
		p.WaitListening("tcp", addr)
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		replies := bufio.NewReader(conn)
		return func(key string) string {
			fmt.Fprintf(conn, "get %s\n", url.PathEscape(key))
			reply, err := replies.ReadString('\n')
			if err != nil {
				t.Fatal(err)
			}
			value, found := strings.CutPrefix(strings.TrimSpace(reply), "200 ")
			value, err = url.PathUnescape(value)
			if !found || err != nil {
				return ""
			}
			return value
		}
	}
	return table(addrs[0]), table(addrs[1])
}

type random struct{ *rand.Rand }

func (r random) text(letters string, most int) string {
	runes, text := []rune(letters), ""
	for range 1 + r.IntN(most) {
		text += string(runes[r.IntN(len(runes))])
	}
	return text
}

// sender is one that no forwarder, or one, or two have wrapped.
func (r random) sender() string {
	host := func() string { return r.text("abcxyz019", 12) + ".example" }
	local := "a" + r.text("abcXYZ019=+-_./'#&*~{}ÄéЖ", 30)
	wrapped := r.text("=+-", 1) + r.text("abXY09+/", 4) + "=AB=" + host() + "=" + local
	return []string{local, local, "SRS0" + wrapped, "srs1=HHHH=" + host() + "=" + wrapped}[r.IntN(4)] + "@" + host()
}

func (r random) recase(text string) string {
	changed, mode := []byte(text), r.IntN(4)
	for i, c := range changed {
		if lower := c | 0x20; 'a' <= lower && lower <= 'z' {
			changed[i] = []byte{c, lower, lower &^ 0x20, c ^ byte(r.IntN(2))<<5}[mode]
		}
	}
	return string(changed)
}

func TestPostsrsdAndWeReverseEachOthersAddresses(t *testing.T) {
	for name, c := range map[string]struct {
		ours, theirs string
		options      []string
	}{
		"one secret":                       {"tops3cr3t\n", "tops3cr3t\n", nil},
		"each signs with its own":          {"new one \r\nold\r\n", "old\nnew one ", nil},
		"another separator, a longer hash": {"#k9!x", "#k9!x", []string{"-a+", "-n10", "-N4"}},
	} {
		t.Run(name, func(t *testing.T) {
			ours, _ := rewriter(t, c.ours)
			_, path := rewriter(t, c.theirs)
			forward, _ := startPostsrsd(t, path, c.options...)
			_, reverse := startPostsrsd(t, path)
			r := random{rand.New(rand.NewPCG(1, 2))}
			for range 500 {
				sender := r.sender()
				theirs := forward(sender)
				wrapped, err := ours.Forward(address.ParseUnquoted(sender), time.Now())
				if err != nil {
					t.Fatalf("%s: %v", sender, err)
				}
				want := sender
				if rest, isSecond := strings.CutPrefix(sender, "srs1=HHHH="); isSecond {
					host, local, _ := strings.Cut(address.ParseUnquoted(rest).Local, "=")
					want = "SRS0" + local + "@" + host
				}
				if got := reverse(wrapped.String()); got != want {
					t.Fatalf("postsrsd turns our %s into %q, want %s", wrapped, got, want)
				}
				for _, given := range []string{r.recase(wrapped.String()), r.recase(theirs)} {
					got, err := ours.Reverse(address.ParseUnquoted(given), time.Now())
					if !strings.EqualFold(got.String(), want) {
						t.Fatalf("we turn %s into %q (%v), want %s", given, got, err, want)
					}
				}
				if given := r.recase(wrapped.String()); !strings.EqualFold(reverse(given), want) {
					t.Fatalf("postsrsd turns %s into %q, want %s", given, reverse(given), want)
				}
			}
		})
	}
}

func TestAnAlteredAddressLeadsNowhere(t *testing.T) {
	ours, _ := rewriter(t, "tops3cr3t")
	r := random{rand.New(rand.NewPCG(3, 4))}
	for range 5000 {
		wrapped, _ := ours.Forward(address.ParseUnquoted(r.sender()), newYear)
		want, _ := ours.Reverse(wrapped, newYear)
		at := r.IntN(len(wrapped.Local))
		wrapped.Local = wrapped.Local[:at] + []string{"", r.text("ab01=%!@", 2)}[r.IntN(2)] + wrapped.Local[at+r.IntN(2):]
		if got, err := ours.Reverse(wrapped, newYear); err == nil && got.Folded() != want.Folded() {
			t.Errorf("%s leads to %s", wrapped, got)
		}
	}
}

func TestReverse(t *testing.T) {
	r, _ := rewriter(t, "tops3cr3t")
	const known = "SRS0=vmyz=2W=otherdomain.com=test"
	if got, _ := r.Forward(address.Parse("test@otherdomain.com"), newYear); got.Local != known {
		t.Errorf("got %s, want %s", got, known)
	}
	for _, c := range []struct {
		local string
		age   time.Duration
		want  error
	}{
		{known, 0, nil},
		{known, 21 * day, nil},
		{known, 22 * day, srs.ErrExpired},
		{known, -day, srs.ErrExpired},
		{"SRS0-vmyz=2w=OtherDomain.com=TEST", 0, nil},
		{"SRS0=vmy=2W=otherdomain.com=test", 0, srs.ErrForged},
		{"SRS0==2W=otherdomain.com=test", 0, srs.ErrForged},
		{"SRS0=vmyz=2W=otherdomain.com=test+tag", 0, srs.ErrForged},
		{"SRS0=vmyz=2=Wotherdomain.com=test", 0, srs.ErrMalformed},
		{"SRS1=vmyz=2Wotherdomain.com=test", 0, srs.ErrMalformed},
		{"SRS0=vmyz=2W=otherdomain.comtest=", 0, srs.ErrMalformed},
		{"SRS0=", 0, srs.ErrMalformed},
		{"SRS1=", 0, srs.ErrMalformed},
		{"test", 0, srs.ErrMalformed},
	} {
		if _, err := r.Reverse(address.Address{Local: c.local, Domain: domain}, newYear.Add(c.age)); !errors.Is(err, c.want) {
			t.Errorf("%s after %v: got %v, want %v", c.local, c.age, err, c.want)
		}
	}
}

func TestAddressesLastOverTheEndOfTheCycleAndInBase64URL(t *testing.T) {
	r, _ := rewriter(t, "tops3cr3t")
	sender := address.Parse("ann@example.net")
	for n := range 1100 {
		wrapped, _ := r.Forward(sender, newYear.AddDate(0, 0, n))
		wrapped.Local = strings.NewReplacer("+", "-", "/", "_").Replace(wrapped.Local)
		if got, err := r.Reverse(wrapped, newYear.AddDate(0, 0, n+21)); got != sender {
			t.Fatalf("%s: %v", wrapped, err)
		}
	}
}

// postsrsd wraps these, so their hashes are good.
func TestTheAddressInsideIsNoSecondWayOut(t *testing.T) {
	r, path := rewriter(t, "tops3cr3t")
	forward, _ := startPostsrsd(t, path)
	for _, sender := range []string{
		"x%other.example@example.org", "other.example!x@example.org", "x@other.example@example.org", `"x"@example.org`, `x\y@example.org`,
		"|cmd@example.org", "/tmp/file@example.org", "host::x@example.org", "a>,<b@example.org", "x@[127.0.0.1]", "root@localhost",
		"SRS0=x%other.example@example.org",
	} {
		if got, err := r.Forward(address.ParseUnquoted(sender), time.Now()); !errors.Is(err, srs.ErrUnfit) {
			t.Errorf("%s is wrapped as %s", sender, got)
		}
		theirs := address.ParseUnquoted(forward(sender))
		if got, err := r.Reverse(theirs, time.Now()); !r.Owns(theirs) || err == nil {
			t.Errorf("%s: %s leads to %q", sender, theirs, got)
		}
	}
	if _, err := r.Forward(address.Parse(strings.Repeat("a", 230)+"@example.net"), newYear); !errors.Is(err, srs.ErrTooLong) {
		t.Errorf("a long sender: %v", err)
	}
}

func TestOurOwnAddressInsideIsUnwrappedToo(t *testing.T) {
	r, _ := rewriter(t, "tops3cr3t")
	first, _ := r.Forward(address.Parse("ann@example.net"), newYear)
	back := address.Address{Local: "SRS1=HHHH=" + domain + "=" + strings.TrimPrefix(first.Local, "SRS0"), Domain: "second.example"}
	third, _ := r.Forward(back, newYear)
	if got, err := r.Reverse(third, newYear); got.String() != "ann@example.net" {
		t.Errorf("%s leads to %q: %v", third, got, err)
	}
	if _, err := r.Reverse(third, newYear.Add(22*day)); !errors.Is(err, srs.ErrExpired) {
		t.Errorf("%s, later: %v", third, err)
	}
}

func TestSecretsRotateWithoutAReload(t *testing.T) {
	var log strings.Builder
	path := write(t, filepath.Join(t.TempDir(), "secrets"), "0ld-s3cret\n")
	r, _ := compile(path, slog.New(slog.NewTextHandler(&log, nil)))
	wrap := func() address.Address {
		wrapped, _ := r.Forward(address.Parse("ann@example.net"), newYear)
		return wrapped
	}
	old := wrap()
	write(t, path, "n3w-s3cret\n0ld-s3cret\n")
	fresh := wrap()
	if _, err := r.Reverse(old, newYear); err != nil || fresh == old {
		t.Errorf("with both: %v; the new address is %s", err, fresh)
	}
	for _, text := range []string{"n3w-s3cret", "", "n3w-s3cret\xff"} { // the last two are damaged
		write(t, path, text)
		if _, err := r.Reverse(old, newYear); !errors.Is(err, srs.ErrForged) || wrap() != fresh {
			t.Errorf("with %q: %v; the new address is %s", text, err, wrap())
		}
	}
	if strings.Count(log.String(), "not reloaded") != 1 || strings.Contains(log.String(), "s3cret") {
		t.Errorf("the log has:\n%s", &log)
	}
}

func TestFileOfSecrets(t *testing.T) {
	for _, text := range []string{"\uFEFFtops3cr3t\r\n", "\n \n#\n# since May\ntops3cr3t"} {
		r, _ := rewriter(t, text)
		if got, _ := r.Forward(address.Parse("test@otherdomain.com"), newYear); !strings.HasPrefix(got.Local, "SRS0=vmyz=") {
			t.Errorf("%q gives %s", text, got)
		}
	}
	dir := t.TempDir()
	for path, want := range map[string]string{
		"": "must name a file", dir: "not a regular file", dir + "/none": "no such file", write(t, dir+"/empty", "# to do\n"): "has no secret",
	} {
		if _, err := compile(path, nil); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %q", path, err, want)
		}
	}
}

func FuzzRewrite(f *testing.F) {
	for _, seed := range []string{"ann@example.net", "SRS0=vmyz=2W=otherdomain.com=test@" + domain, "SRS1=a=b.example==c@d.example", "srs1+==@a.b"} {
		f.Add(seed)
	}
	r, _ := rewriter(f, "tops3cr3t")
	f.Fuzz(func(t *testing.T, text string) {
		a := address.Parse(text)
		if inner, err := r.Reverse(a, newYear); err == nil && (!inner.Valid() || inner.Routes()) {
			t.Errorf("%s leads to %s", a, inner)
		}
		wrapped, err := r.Forward(a, newYear)
		if err != nil || strings.Contains(strings.ToLower(a.String()), domain) {
			return
		}
		inner, err := r.Reverse(address.Parse(wrapped.Quoted()), newYear)
		if err != nil || !srs.Tagged(a) && inner != a {
			t.Errorf("%s becomes %s, and then %s: %v", a, wrapped, inner, err)
		}
	})
}
