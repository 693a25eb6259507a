// Package console_test drives the web console with Debian's Chromium. Like all the
// end-to-end tests, it runs where loopback is the only network.
package console_test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/consoletest"
	"github.com/postern/postern/internal/testkit/proctest"
)

var screenshots = flag.String("screenshots", "", "a folder for pictures of each page")

func TestMain(m *testing.M) { lab.Main(m) }

const desktop, phone = 1280, 375

// browser has one tab on a console.
type browser struct {
	t    *testing.T
	ctx  context.Context
	base string
	// complaints are what the browser has logged, such as breaches of the CSP.
	complaints proctest.Buffer
}

func newBrowser(t *testing.T, base string) *browser {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(proctest.Find(t, "chromium", "chromium")),
		chromedp.NoSandbox, // which it cannot have as root
		chromedp.DisableGPU, chromedp.WSURLReadTimeout(2*time.Minute), chromedp.Flag("hide-scrollbars", true))
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)

	b := &browser{t: t, ctx: ctx, base: base}
	messages := chromedp.Console(ctx)
	go func() {
		for m, err := range messages {
			// The tests ask for pages that are refused, and for nothing else that is.
			if err == nil && (m.Source != "network" || strings.Contains(m.URL, "/static/")) {
				fmt.Fprintln(&b.complaints, m.Text)
			}
		}
	}()
	t.Cleanup(func() {
		if text := b.complaints.String(); text != "" {
			t.Errorf("the browser has complained:\n%s", text)
		}
	})
	b.do(chromedp.EmulateViewport(desktop, 800))
	return b
}

func (b *browser) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) *browser {
	b.t.Helper()
	b.must(chromedp.Do(b.ctx, steps...))
	return b
}

func emulate[P any](b *browser, command cdp.Command[P, cdp.Empty], parameters P) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, command, parameters)
	b.must(err)
}

func (b *browser) evaluate(script string) string {
	b.t.Helper()
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise))
	b.must(err)
	return text
}

// load waits for the page that a step leads to.
func (b *browser) load(step chromedp.Action[chromedp.Void]) *browser {
	b.t.Helper()
	_, err := chromedp.RunResponse(b.ctx, step)
	b.must(err)
	return b
}

func (b *browser) open(path string) *browser {
	b.t.Helper()
	return b.load(chromedp.Navigate(b.base + path))
}

// find fails at once where chromedp would wait.
func (b *browser) find(selector string) chromedp.CSS {
	b.t.Helper()
	if b.evaluate(fmt.Sprintf("String(document.querySelector(%q))", selector)) == "null" {
		b.t.Fatalf("there is no %s in:\n%s", selector, b.evaluate("document.body.innerHTML"))
	}
	return chromedp.CSS(selector)
}

// follow clicks a link or a button.
func (b *browser) follow(selector string) *browser {
	b.t.Helper()
	return b.load(chromedp.Click(b.find(selector)))
}

// press clicks the button that a screen reader would call by this name.
func (b *browser) press(label string) *browser {
	b.t.Helper()
	return b.follow(fmt.Sprintf("button[aria-label=%q]", label))
}

// fill takes selectors and their values in turn.
func (b *browser) fill(pairs ...string) *browser {
	b.t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		b.evaluate(fmt.Sprintf("document.querySelector(%q).value = %q", b.find(pairs[i]), pairs[i+1]))
	}
	return b
}

// logIn uses only the keyboard.
func (b *browser) logIn(name string) *browser {
	b.t.Helper()
	proctest.WaitFor(b.t, "the focus to be on the name", func() bool { return b.evaluate("document.activeElement.name ?? ''") == "name" })
	return b.load(chromedp.KeyEvent(name + "\t" + consoletest.Password + "\r"))
}

func (b *browser) text() string { return b.evaluate("document.body.innerText") }

func (b *browser) shows(texts ...string) *browser {
	b.t.Helper()
	page := b.text()
	for _, text := range texts {
		if !strings.Contains(page, text) {
			b.t.Errorf("there is no %q in:\n%s", text, page)
		}
	}
	return b
}

func (b *browser) lacks(text string) *browser {
	b.t.Helper()
	if page := b.text(); strings.Contains(page, text) {
		b.t.Errorf("%q shows in:\n%s", text, page)
	}
	return b
}

// flaws lists what would make a page hard to use.
const flaws = `[
	document.documentElement.scrollWidth > document.documentElement.clientWidth && "the page scrolls sideways",
	document.querySelectorAll("h1").length != 1 && "it needs one h1",
	getComputedStyle(document.body).margin != "0px" && "it has no style",
	...[...document.querySelectorAll("input:not([type=hidden]), select")].map(e => !e.labels.length && !e.ariaLabel && e.name + " has no label"),
].filter(Boolean).join("; ")`

// inspect looks at the page at both widths, and saves pictures of it if asked to.
func (b *browser) inspect(name string) *browser {
	b.t.Helper()
	for _, width := range []int64{phone, desktop} {
		b.do(chromedp.EmulateViewport(width, 800))
		if found := b.evaluate(flaws); found != "" {
			b.t.Errorf("%s, %d pixels wide: %s", name, width, found)
		}
		if *screenshots == "" {
			continue
		}
		for _, scheme := range []string{"dark", "light"} {
			emulate(b, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			b.must(err)
			b.must(os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d-%s.png", name, width, scheme)), picture, 0o644))
		}
	}
	return b
}

// travel moves the browser to another zone, in which the page must then show itself.
func (b *browser) travel(zone string) {
	b.t.Helper()
	emulate(b, emulation.SetTimezoneOverride, emulation.SetTimezoneOverrideParams{TimezoneID: zone})
	b.evaluate(`setTimeout(() => location.reload()), ""`)
	proctest.WaitFor(b.t, "the page in "+zone, func() bool {
		text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText")) // it fails between two pages
		return strings.Contains(text, "Times are in "+zone)
	})
}

// download clicks a link to a file, and returns the file.
func (b *browser) download(selector string) string {
	b.t.Helper()
	dir := b.t.TempDir()
	_, err := chromedp.CallBrowser(b.ctx, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: dir})
	b.must(err)
	b.do(chromedp.Click(b.find(selector)))
	var data []byte
	proctest.WaitFor(b.t, "the download", func() bool {
		if files, _ := filepath.Glob(dir + "/postern-*.csv"); len(files) > 0 {
			data, _ = os.ReadFile(files[0])
		}
		return len(data) > 0
	})
	return string(data)
}
