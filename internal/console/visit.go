package console

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/postern/postern/internal/console/users"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/task"
)

const (
	maxForm   = 16 << 10
	maxUpload = 25 << 20
	// More of an upload than this goes to a temporary file.
	uploadMemory = 1 << 20
)

// visit is one request.
type visit struct {
	*console
	w      http.ResponseWriter
	r      *http.Request
	ctx    context.Context
	setup  *setup.Setup
	client client
	zone   *time.Location // the reader's

	token   string      // the browser's cookie
	user    *users.User // nil without a login
	session session

	// status and mistake are set when a page is shown again, because its form was refused.
	status  int
	mistake string
}

// problem is an error that is fit to show to anyone.
type problem struct {
	Status      int
	Title, Text string
}

func (p *problem) Error() string { return p.Text }

var (
	errNoLogin  = errors.New("no login")
	errNoPage   = &problem{http.StatusNotFound, "There is no such page", "Check the address, or start again from the search."}
	errExposed  = &problem{http.StatusForbidden, "This connection is not private", "From another host, the console answers only with TLS or through its reverse proxy."}
	errNoProof  = &problem{http.StatusForbidden, "This form has expired", "Nothing was changed. Open the page again and repeat the step. The console needs cookies."}
	errReadOnly = &problem{http.StatusForbidden, "You can look, but not change", "Your login is read-only, so nothing was changed."}
	errSiteOnly = &problem{http.StatusForbidden, "This page is about the whole site", "Your login is limited to some domains. Ask the site's postmaster."}
	errNotYours = &problem{http.StatusForbidden, "That is not in your domains", "Your login is limited to some domains, and this belongs to none of them."}
	errBadForm  = &problem{http.StatusBadRequest, "The form did not arrive whole", "Nothing was changed. Open the page again and repeat the step."}
)

func (c *console) answer(way route, w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	if way.method == http.MethodPost { // a browser that leaves must not cut a change off before it is logged
		ctx = context.WithoutCancel(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, pageTimeout)
	defer cancel()
	s := c.Setup()
	v := &visit{console: c, w: w, r: r, ctx: ctx, setup: s, client: clientOf(r, s.ConsoleProxies), zone: time.UTC, status: http.StatusOK}
	defer func() {
		switch fault := recover(); fault {
		case nil:
		case http.ErrAbortHandler:
			panic(fault)
		default:
			task.Report(c.Log, "panic in the console", fault, "page", r.URL.Path)
			v.fail(&problem{http.StatusInternalServerError, "This page has failed", "That is a fault in Postern, and its log has the details. Mail is not affected."})
		}
	}()
	err := v.run(way)
	if err != nil {
		v.fail(err)
	}
}

func (v *visit) run(way route) error {
	err := v.admit(way.access)
	if err != nil {
		return err
	}
	if way.bulk {
		err = v.bulk.take(v.ctx)
		if err != nil {
			return err
		}
		defer v.bulk.release()
	}
	err = v.readForm(way)
	if err != nil {
		return err
	}
	if !way.bulk && way.access != anyone {
		err = v.rendering.take(v.ctx)
		if err != nil {
			return err
		}
		defer v.rendering.release()
	}
	return way.handle(v)
}

// admit finds the user, and says whether the route is for such a user.
func (v *visit) admit(who access) error {
	if v.client.exposed {
		return errExposed
	}
	if cookie, err := v.r.Cookie(v.cookieName()); err == nil {
		v.token = cookie.Value
	}
	if who == anyone {
		return nil
	}
	err := v.resumeSession()
	switch {
	case err != nil:
		return err
	case who == changers && v.user.ReadOnly:
		return errReadOnly
	case who == wholeSite && !v.user.SeesAll():
		return errSiteOnly
	}
	return nil
}

// readForm refuses a form that another site has made the browser send.
func (v *visit) readForm(way route) error {
	if way.method == http.MethodGet {
		v.r.Form = v.r.URL.Query()
		return nil
	}
	if v.origin.Check(v.r) != nil {
		return errNoProof
	}
	limit := int64(maxForm)
	if way.bulk {
		limit += maxUpload
	}
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, limit)
	err := v.r.ParseForm()
	if err == nil && way.bulk {
		err = v.r.ParseMultipartForm(uploadMemory) // the server removes its files
	}
	_, tooLarge := errors.AsType[*http.MaxBytesError](err)
	switch {
	case tooLarge:
		return &problem{http.StatusRequestEntityTooLarge, "That is too large", fmt.Sprintf("The console takes a message of up to %d MB, and only short text in a form.", maxUpload>>20)}
	case err != nil && !errors.Is(err, http.ErrNotMultipart):
		return errBadForm
	case !v.hasProof():
		return errNoProof
	}
	return nil
}

// field is a value of the form or of the URL, without the spaces that pasting brings.
func (v *visit) field(name string) string { return strings.TrimSpace(v.r.Form.Get(name)) }

func (v *visit) fail(err error) {
	if errors.Is(err, errNoLogin) {
		to := "/login"
		if page := v.r.URL.RequestURI(); v.r.Method == http.MethodGet && page != "/" {
			to += "?" + url.Values{"next": {page}}.Encode()
		}
		v.redirect(to)
		return
	}
	p, known := errors.AsType[*problem](err)
	if !known {
		p = &problem{http.StatusServiceUnavailable, "That did not work", v.describe(err)}
	}
	v.status, v.mistake = p.Status, ""
	if v.render("problem", p.Title, p) != nil {
		http.Error(v.w, p.Text, p.Status)
	}
}

// describe logs a fault. Its own words can name servers and other people's data, so
// only a user of the whole site gets them.
func (v *visit) describe(err error) string {
	v.logFault(err)
	if v.user != nil && v.user.SeesAll() {
		return sentence(err.Error())
	}
	return "Something that this page needs does not answer. Try again in a moment. Postern's log has the cause."
}

func (v *visit) logFault(err error) {
	if v.r.Context().Err() == nil { // or else the browser has only moved on
		v.Log.Warn("a page of the console has failed", "page", v.r.URL.Path, "user", v.session.User, "error", err)
	}
}

func (v *visit) redirect(to string) { http.Redirect(v.w, v.r, to, http.StatusSeeOther) }

// refuse shows a form's page again, with what was wrong.
func (v *visit) refuse(page func() error, format string, args ...any) error {
	v.status, v.mistake = http.StatusBadRequest, sentence(fmt.Sprintf(format, args...))
	return page()
}

// record logs what the user has done.
func (v *visit) record(what string, details ...any) {
	v.Log.Info("console", append([]any{"did", what, "user", v.user.Name, "from", v.client.ip.String()}, details...)...)
}

// done ends a change. The next page shows the notice, and reloading it repeats nothing.
func (v *visit) done(to, format string, args ...any) error {
	v.updateSession(func(s *session) { s.Notice = fmt.Sprintf(format, args...) })
	v.redirect(to)
	return nil
}

// localPath returns target if it is a page of the console, and otherwise fallback.
func localPath(target, fallback string) string {
	// Browsers read \ as /, and pass over tabs and line breaks.
	odd := strings.ContainsFunc(target, func(r rune) bool { return r <= ' ' || r > '~' || r == '\\' })
	if odd || !strings.HasPrefix(target, "/") || strings.HasPrefix(target, "//") {
		return fallback
	}
	return target
}
