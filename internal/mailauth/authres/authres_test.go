package authres

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
)

func TestField(t *testing.T) {
	field := Field("MX.example.org.",
		NewMethod("spf", mailauth.Pass.Because("why"), Property{"smtp.mailfrom", "a@example.net"}),
		NewMethod("dkim", mailauth.Fail.Because("x); dmarc=pass"), Property{"header.d", "\"; dmarc=pass\r\n"}, Property{"header.s", ""}))
	want := " mx.example.org;\r\n\tspf=pass smtp.mailfrom=a@example.net;\r\n\t" +
		"dkim=fail header.d=\"', dmarc:pass??\"\r\n\t\t(x], dmarc:pass)"
	if field.Value != want {
		t.Errorf("got %q", field.Value)
	}
	if got := Field("mx.example.org").Value; got != " mx.example.org; none" {
		t.Errorf("with no methods: %q", got)
	}
}

func TestClaims(t *testing.T) {
	const id = "mx.bücher.example"
	for value, want := range map[string]bool{
		" mx.xn--bcher-kva.example; spf=pass":              true,
		"MX.BÜCHER.example.;none":                          true,
		" mx.bücher.example 1; spf=pass":                   true,
		" mx.bücher.example":                               true,
		" mx.bücher.example spf=pass":                      true,
		"\r\n\t(a (b;) \\) \") mx.bücher.example(c); none": true,
		` "mx.b\ücher.example"; none`:                      true,
		` "mx.bücher.example`:                              true,
		" mx.(x)bücher.example; none":                      true,
		" mx.bücher.example/4XyZ; none":                    true,
		" ; mx.bücher.example; none":                       true,
		" =?utf-8?q?mx.b=C3=BCcher.example?=; none":        true,
		" mx.bücher.example.net; none":                     false,
		" a.mx.bücher.example; none":                       false,
		" (mx.bücher.example) other.example; none":         false,
		" other.example; spf=pass x=mx.bücher.example":     false,
		"": false,
	} {
		if got := Claims(message.Field{Name: "authentication-RESULTS", Value: value}, id); got != want {
			t.Errorf("%q: got %t", value, got)
		}
	}
	if Claims(message.Field{Name: "ARC-Authentication-Results", Value: id}, id) {
		t.Error("another field was taken for ours")
	}
}

func TestParse(t *testing.T) {
	got := fmt.Sprint(Parse(`i=1; mx.example 1; spf=pass (a; dmarc=pass) smtp.mailfrom="b; dmarc=pass"@c.example;` +
		` DKIM/1 = Fail header.b=ab== header.d=d.example; dmarc=fail (p=none) action=none header.from=e.example`))
	want := "[{i 1 [] } {spf pass [{smtp.mailfrom b; dmarc=pass@c.example}] } " +
		"{dkim fail [{header.b ab==} {header.d d.example}] } {dmarc fail [{action none} {header.from e.example}] }]"
	if got != want {
		t.Errorf("got %s", got)
	}
}

func FuzzField(f *testing.F) {
	f.Add("a\r\nb: (c;\"\\ dmarc=pass")
	f.Add(strings.Repeat("é", 600))
	f.Fuzz(func(t *testing.T, text string) {
		Parse(text)
		Claims(message.Field{Name: FieldName, Value: text}, "mx.example.org")
		field := Field("mx.example.org", Method{"dkim", mailauth.Fail, []Property{{"a", text}, {"b", text}, {"c", text}}, text})
		methods := Parse(field.Unfolded())
		if len(methods) != 1 || methods[0].Result != mailauth.Fail || len(methods[0].Properties) != 3*min(len(text), 1) {
			t.Errorf("%q reads back as %v", field.Value, methods)
		}
		for line := range strings.SplitSeq(field.Value, "\r\n\t") {
			if len(line) > 990 || strings.ContainsAny(line, "\r\n\x00") {
				t.Errorf("bad line %q", line)
			}
		}
		if !Claims(field, "mx.example.org") {
			t.Errorf("%q is not ours", field.Value)
		}
	})
}
