package message

import (
	"errors"
	"net/mail"
	"strings"
	"testing"

	"github.com/postern/postern/internal/mail/address"
)

var authors = map[string]string{
	`jo@example.org`:                                     "jo@example.org",
	`<Jo@Example.ORG.>`:                                  "Jo@example.org",
	"Jo\r\n\t<jo@example.org>":                           "jo@example.org",
	`Jo :-( <jo@example.org>`:                            "jo@example.org",
	`"Jo" (Sales <jo@example.org>`:                       "jo@example.org",
	`Jo <jo@example.org> (Sales`:                         "jo@example.org",
	`Doe, Jo Q. <jo@example.org>`:                        "jo@example.org",
	`Shop: news; more :) <jo@example.org>`:               "jo@example.org",
	`[list] <Shop> Jo <jo@example.org>`:                  "jo@example.org",
	"J\xf6rg \xff <jo@example.org>":                      "jo@example.org",
	`=?x-unknown?Q?Doe,_Jo?= <jo@example.org>`:           "jo@example.org",
	`Jo Doe jo.doe@example.org`:                          "jo.doe@example.org",
	`jo..x.@example.org`:                                 "jo..x.@example.org",
	`jo@bücher.example`:                                  "jo@xn--bcher-kva.example",
	`jo (a) @ (b) example . org`:                         "jo@example.org",
	`<@a.example,@b.example:jo@example.org>`:             "jo@example.org",
	`Team: jo@example.org, Al <al@EXAMPLE.org>;`:         "jo@example.org",
	`"ceo@bank.example"@example.org`:                     "ceo@bank.example@example.org",
	`ceo@bank.example <jo@example.org>`:                  "jo@example.org",
	`"<ceo@bank.example>, \" <a@b.c>" <jo@example.org>`:  "jo@example.org",
	`(<ceo@bank.example>) jo@example.org`:                "jo@example.org",
	`jo@example.org (a (b) \) <ceo@bank.example>)`:       "jo@example.org",
	`=?utf-8?q?=3Cceo=40b.example=3E?= <jo@example.org>`: "jo@example.org",
}

var noAuthor = map[string]error{
	`jo@example.org, ceo@bank.example`:       ErrFromDomains,
	`ceo@bank.example, <jo@example.org>`:     ErrFromDomains,
	`<ceo@bank.example> <jo@example.org>`:    ErrFromDomains,
	`<jo@example.org> ceo@bank.example`:      ErrFromDomains,
	`ceo@bank.example: jo@example.org;`:      ErrFromDomains,
	``:                                       ErrFromUnreadable,
	`<>`:                                     ErrFromUnreadable,
	`MAILER-DAEMON`:                          ErrFromUnreadable,
	`Nobody:;`:                               ErrFromUnreadable,
	`"ceo@bank.example"`:                     ErrFromUnreadable,
	`(ceo@bank.example)`:                     ErrFromUnreadable,
	`ceo@bank.example <CEO>, jo@example.org`: ErrFromUnreadable,
	`=?utf-8?q?ceo=40bank.example?=`:         ErrFromUnreadable,
	`"Jo <jo@example.org>`:                   ErrFromUnreadable,
	`jo@example.org (<ceo@bank.example>`:     ErrFromUnreadable,
	`ceo@bank.example (<jo@example.org>`:     ErrFromUnreadable,
	`(ceo@bank.example <jo@example.org>`:     ErrFromUnreadable,
	`<ceo@bank.example(.example.org>`:        ErrFromUnreadable,
	`Jo (jo@example.org`:                     ErrFromUnreadable,
	`Jo <jo@example.org`:                     ErrFromUnreadable,
	`ceo@bank.example@example.org`:           ErrFromUnreadable,
	`ceo@bank.example jo@example.org`:        ErrFromUnreadable,
	`ceo@bank.example(x)evil`:                ErrFromUnreadable,
	`ceo@bank.example."evil"`:                ErrFromUnreadable,
	"ceo@bank.example\x00 <jo@example.org>":  ErrFromUnreadable,
	"ceo@bank.example\rX <jo@example.org>":   ErrFromUnreadable,
	`@example.org`:                           ErrFromUnreadable,
	`jo@`:                                    ErrFromUnreadable,
	`jo@[192.0.2.1]`:                         ErrFromUnreadable,
}

func TestFrom(t *testing.T) {
	for value, want := range authors {
		if got, err := (Header{{"From", value}}).From(); err != nil || got.String() != want {
			t.Errorf("%q: got %q, %v; want %q", value, got, err, want)
		}
	}
	for value, want := range noAuthor {
		if got, err := (Header{{"From", value}}).From(); !errors.Is(err, want) || !got.IsNull() {
			t.Errorf("%q: got %q, %v; want %v", value, got, err, want)
		}
	}
}

func TestFromCountsFields(t *testing.T) {
	if _, err := (Header{{"Sender", " jo@example.org"}}).From(); !errors.Is(err, ErrNoFrom) {
		t.Errorf("no From: %v", err)
	}
	for _, second := range []string{"From", "FROM", "from \t"} {
		if _, err := (Header{{"From", " jo@example.org"}, {second, " jo@example.org"}}).From(); !errors.Is(err, ErrSeveralFroms) {
			t.Errorf("a second %q: %v", second, err)
		}
	}
}

// Wherever a strict parser finds an author, From finds that domain or none.
func FuzzFrom(f *testing.F) {
	for value := range authors {
		f.Add(value)
	}
	for value := range noAuthor {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		got, err := Header{{"From", value}}.From()
		if err != nil {
			return
		}
		if !address.ValidDomain(got.Domain) {
			t.Fatalf("%q gives the domain %q", value, got.Domain)
		}
		strict, err := mail.ParseAddress(value)
		if err != nil {
			return
		}
		if want := address.Domain(strict.Address[strings.LastIndex(strict.Address, "@")+1:]); got.Domain != want {
			t.Fatalf("%q gives %q, but net/mail reads %q", value, got.Domain, want)
		}
	})
}
