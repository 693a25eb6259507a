package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"encoding/hex"
	"html/template"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/postern/postern/internal/console/users"
	"github.com/postern/postern/internal/mail/safetext"
)

//go:embed templates static
var files embed.FS

// pages are the parsed templates.
type pages struct {
	byName map[string]*template.Template
	// version changes with the static files, so that browsers can keep those for good.
	version string
}

func loadPages() (*pages, error) {
	p := &pages{byName: map[string]*template.Template{}}
	names, _ := fs.Glob(files, "templates/*.html") // the pattern is sound
	for _, name := range names {
		page, err := template.New("").Funcs(words()).ParseFS(files, "templates/frame.html", name)
		if err != nil {
			return nil, err
		}
		p.byName[strings.TrimSuffix(path.Base(name), ".html")] = page
	}
	sum := sha256.New()
	names, _ = fs.Glob(files, "static/*")
	for _, name := range names {
		data, _ := files.ReadFile(name) // it is in the binary
		sum.Write(data)
	}
	p.version = hex.EncodeToString(sum.Sum(nil)[:6])
	return p, nil
}

// frame is what a template gets.
type frame struct {
	Name, Title     string
	Page            any // the page's own struct
	User            *users.User
	Notice, Mistake string
	Proof, Version  string
	Zone            *time.Location
	visit           *visit
}

// Field is what the request has in a field, for a form that is shown again.
func (f frame) Field(name string) string { return f.visit.field(name) }

// Hostname names the server, though not to strangers.
func (f frame) Hostname() string { return f.visit.setup.Config.Hostname }

// Changes reports whether to offer the user buttons.
func (f frame) Changes() bool { return !f.User.ReadOnly }

// render sends a page whole or not at all.
func (v *visit) render(name, title string, page any) error {
	var html bytes.Buffer
	err := v.pages.byName[name].ExecuteTemplate(&html, "frame", frame{
		Name: name, Title: title, Page: page, User: v.user, Notice: v.takeNotice(), Mistake: v.mistake,
		Proof: v.proof(), Version: v.pages.version, Zone: v.zone, visit: v,
	})
	if err != nil {
		return err
	}
	// The template has made markup of no one's text. A direction override could still
	// make one address read as another, so it is replaced here, where no page can forget it.
	lines := strings.Split(html.String(), "\n")
	for i, line := range lines {
		lines[i] = safetext.Line(line)
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(v.status)
	_, _ = v.w.Write([]byte(strings.Join(lines, "\n"))) // a browser that has gone needs no error
	return nil
}

func (v *visit) static() error {
	name := v.r.PathValue("file")
	data, err := files.ReadFile("static/" + name)
	if err != nil {
		return errNoPage
	}
	v.w.Header().Set("Cache-Control", "max-age=31536000, immutable")
	http.ServeContent(v.w, v.r, name, time.Time{}, bytes.NewReader(data))
	return nil
}
