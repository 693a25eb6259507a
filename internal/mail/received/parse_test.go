package received

import (
	"net/netip"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

var (
	v4     = netip.MustParseAddr("203.0.113.9")
	v6     = netip.MustParseAddr("2001:db8::9")
	forged = netip.MustParseAddr("192.0.2.1")
)

const (
	date     = "; Mon, 5 Jan 2026 10:00:00 +0000 (UTC)"
	postfix  = "\r\n\tby mx2 (Postfix) with ESMTP id 4XyZ\r\n\tfor <jo@example.org>" + date
	sendmail = "\r\n\tby mx2 (8.17.1.9/8.17.1.9/Debian-2) with ESMTP id 605A\r\n\tfor <jo@example.org>" + date
	exim     = "\r\n\tby mx2 with esmtp (Exim 4.96)\r\n\t(envelope-from <al@example.net>)\r\n\tid 1r-2\r\n\tfor jo@example.org" + date
	smtpd    = "\r\n\tby mx2 (OpenSMTPD) with ESMTP id 0a1b2c3d\r\n\tfor <jo@example.org>" + date
	haraka   = "\r\n\tby mx2 (Haraka/2.8.28) with ESMTP id 8E30.1\r\n\tenvelope-from <al@example.net>" + date
	gmail    = "\r\n        by mx.google.com with ESMTP id s20si85.2026.01.05\r\n        for <jo@example.org>" + date
	qmailEnd = "\r\n  by mx2 with SMTP; 5 Jan 2026 10:00:00 -0000"
	exchange = " by\r\n mx2 (10.0.0.1) with Microsoft SMTP Server id 15.2.25.45 via Frontend\r\n Transport" + date

	stalwart  = "\r\n\tby mx2 (Stalwart SMTP) with ESMTP id 4BB2" + date
	fetchmail = "\r\n\tby mx2 with POP3 (fetchmail-6.4.37)\r\n\tfor <jo@example.org> (single-drop)" + date
	cgate     = "\r\n  by mx2 (CommuniGate Pro SMTP 6.2.7)\r\n  with ESMTP id 1749 for jo@example.org" + date
	ecelerity = "\r\n\tby mx2 (envelope-from <al@example.net>)\r\n\t(ecelerity 4.2.38.62370 r(:)) with ESMTP\r\n\tid 57/78-22886" + date
	yahoo     = "\r\n by atlas125.free.mail.bf1.yahoo.com with SMTP" + date
)

var samples = []struct {
	value string
	want  Hop
}{
	// Postfix
	{"from helo.example (rdns.example [203.0.113.9]) by mx2 (Postfix)", Hop{v4, "rdns.example", "helo.example", false}},
	{"from [192.0.2.1] (unknown [203.0.113.9]) by mx2 (Postfix)", Hop{v4, "", "[192.0.2.1]", false}},
	{"from a (a.example [IPv6:2001:db8::9]) (using TLSv1.3 …) by mx2 with UTF8SMTPS", Hop{v6, "a.example", "a", true}},
	{"from a (A.Example [IPv6:::ffff:203.0.113.9])" + postfix, Hop{v4, "a.example", "a", false}},
	{"from by (a.example [203.0.113.9])" + postfix, Hop{v4, "a.example", "by", false}},
	{"from a (a.example [203.0.113.9])\n\t(using TLSv1.3 with cipher X (256/256 bits))\n\t(Client CN \"(b [192.0.2.1]) by c\", Issuer \"d\" (not verified))" + postfix, Hop{v4, "a.example", "a", true}},
	{"from a (a.example [203.0.113.9])\r\n\t(Authenticated sender: 192.0.2.1)" + postfix, Hop{v4, "a.example", "a", false}},
	{"by mx2 (Postfix, from userid 33)\r\n\tid 4XyZ" + date, Hop{}},
	{"from a (unknown [unknown])" + postfix, Hop{}},
	{"from a (a.example [203.0.113.999])" + postfix, Hop{}},

	// Exim
	{"from rdns.example ([203.0.113.9]:4711 helo=pc.example ident=joe) by mx2 with esmtp (Exim 4.96)", Hop{v4, "rdns.example", "pc.example", false}},
	{"from rdns.example ([203.0.113.9] helo=[192.0.2.1]) by mx2", Hop{v4, "rdns.example", "[192.0.2.1]", false}},
	{"from a.example\r\n\t([2001:db8::9] helo=pc ident=joe)" + exim, Hop{v6, "a.example", "pc", false}},
	{"from a.example ([203.0.113.9]:4711)" + exim, Hop{v4, "a.example", "a.example", false}},
	{"from a.example ([203.0.113.9] ident=[192.0.2.1])" + exim, Hop{v4, "a.example", "a.example", false}},
	{"from a.example ([203.0.113.9])\r\n\tby mx2 with esmtps  (TLS1.3) tls TLS_AES_256_GCM_SHA384\r\n\t(Exim 4.96)", Hop{v4, "a.example", "a.example", true}},
	{"from [203.0.113.9] (helo=[192.0.2.1])" + exim, Hop{v4, "", "[192.0.2.1]", false}},
	{"from [203.0.113.9] (port=4711 helo=pc ident=joe)" + exim, Hop{v4, "", "pc", false}},
	{"from [203.0.113.9] (port=4711)" + exim, Hop{v4, "", "[203.0.113.9]", false}},
	{"from [203.0.113.9]" + exim, Hop{v4, "", "[203.0.113.9]", false}},
	{"from www (helo=x [192.0.2.1])" + exim, Hop{}},
	{`from www by mx2 with local (Exim 4.96) (envelope-from <" (x [192.0.2.1]) by "@example.org>)`, Hop{}},

	// sendmail
	{"from pc (a.example [203.0.113.9])" + sendmail, Hop{v4, "a.example", "pc", false}},
	{"from pc (a.example [203.0.113.9] (may be forged))" + sendmail, Hop{v4, "", "pc", false}},
	{"from pc (IDENT:joe@a.example [IPv6:2001:db8:0:0:0:0:0:9])" + sendmail, Hop{v6, "a.example", "pc", false}},
	{"from a.example (joe@[203.0.113.9])" + sendmail, Hop{v4, "", "a.example", false}},
	{"from a.example ([203.0.113.9])\r\n\t(authenticated bits=0)\r\n\tby mx2 (8.17.1/8.17.1) with ESMTP id 605A\r\n\t(version=TLSv1.3 cipher=X)", Hop{v4, "", "a.example", true}},
	{"(from www@localhost)" + sendmail, Hop{}},
	{"from [192.0.2.1] (www@localhost)" + sendmail, Hop{}},

	// qmail
	{"from a.example (HELO 192.0.2.1) (203.0.113.9)" + qmailEnd, Hop{v4, "", "192.0.2.1", false}},
	{"from unknown (HELO [192.0.2.1]) (192.0.2.1@[203.0.113.9])" + qmailEnd, Hop{v4, "", "[192.0.2.1]", false}},
	{"from a.example (joe@2001:db8::9)\r\n  by mx2 with AES256-SHA encrypted SMTP" + date, Hop{v6, "", "a.example", true}},

	// OpenSMTPD, Haraka, Gmail
	{"from pc (a.example [203.0.113.9])" + smtpd, Hop{v4, "", "pc", false}},
	{"from pc (<unknown> [2001:db8::9])\r\n\tby mx2 (OpenSMTPD) with ESMTPS id 0a1b (TLSv1.3:X:256:NO)", Hop{v6, "", "pc", true}},
	{"from pc (HELO [203.0.113.9])" + smtpd, Hop{v4, "", "pc", false}},
	{"from [192.0.2.1]" + smtpd, Hop{}},
	{"from pc (a.example\r\n [203.0.113.9]) by mx2 (Haraka/2.8.25) with ESMTPSA id\r\n 8E30.1", Hop{v4, "", "pc", true}},
	{"from a.example ([203.0.113.9])" + haraka, Hop{v4, "", "a.example", false}},
	{"from pc (a.example. [2001:db8::9])" + gmail, Hop{v6, "", "pc", false}},
	{"from my pc ( [203.0.113.9])" + gmail, Hop{v4, "", "my pc", false}},
	{"by 10.82.174.20 with SMTP id w20" + date, Hop{}},

	// Exchange
	{"from [192.0.2.1] (203.0.113.9)" + exchange, Hop{v4, "", "[192.0.2.1]", false}},
	{"from pc\r\n (2001:db8::9) by mx2\r\n (2001:db8::1) with Microsoft SMTP Server (version=TLS1_2,\r\n cipher=X)", Hop{v6, "", "pc", true}},
	{"from pc ([2001:db8::9%4]) by mx2 ([fe80::1%4]) with mapi id 15.20.1.2", Hop{v6, "", "pc", false}},
	{"from ([203.0.113.9] RDNS failed) by mx2 with Microsoft SMTPSVC(5.0.2195.6713)", Hop{v4, "", "", false}},

	// Stalwart, which does not confirm the name
	{"from a (a.example.net [203.0.113.9] (AS64500 Example Net, DE)) by mx2 (Stalwart SMTP)", Hop{v4, "", "a", false}},
	{"from a (a.example [2001:db8::9] (AS64500 Example (Europe) Ltd.))" + stalwart, Hop{v6, "", "a", false}},
	{"from a (a.example [203.0.113.9] (DE))" + stalwart, Hop{v4, "", "a", false}},
	{"from a (a.example [203.0.113.9])\r\n\t(using TLSv1.3 with cipher X)" + stalwart, Hop{v4, "", "a", true}},

	// fetchmail
	{"from pop.example.net [203.0.113.9] by mx2 with POP3 (fetchmail-6.4.37)", Hop{v4, "", "", false}},
	{"from pop.example.net [2001:db8::9]" + fetchmail, Hop{v6, "", "", false}},
	{"from x [192.0.2.1]" + smtpd, Hop{}},

	// CommuniGate Pro
	{"from [203.0.113.9] (HELO [192.0.2.1])" + cgate, Hop{v4, "", "[192.0.2.1]", false}},
	{"from [2001:db8::9] (account\r\n al@example.net HELO pc)\r\n by mx2 (CommuniGate Pro SMTP 6.3.19)\r\n with ESMTPSA id 4", Hop{v6, "", "pc", true}},
	{"from a.example ([203.0.113.9] verified)" + cgate, Hop{v4, "", "a.example", false}},
	{"from a.example (account al@example.net [203.0.113.9]\r\n verified)" + cgate, Hop{v4, "", "a.example", false}},

	// Ecelerity (Momentum)
	{"from [203.0.113.9] ([203.0.113.9:47484]\r\n\thelo=[192.0.2.1])" + ecelerity, Hop{v4, "", "[192.0.2.1]", false}},
	{"from [2001:db8::9] ([2001:db8::9:4711] helo=pc)" + ecelerity, Hop{v6, "", "pc", false}},
	{"from [203.0.113.9] ([203.0.113.9:33100])" + ecelerity, Hop{v4, "", "", false}},
	{"from ([203.0.113.9:49601] helo=pc) by mx2 (ecelerity 2.1.1.3 r(11743)) with ESMTP", Hop{v4, "", "pc", false}},

	// Yahoo, Zoho, GMX and IONOS, Mail.ru
	{"from 203.0.113.9 (EHLO [192.0.2.1])\r\n by 10.0.0.1 with SMTPs" + date, Hop{v4, "", "[192.0.2.1]", true}},
	{"from 127.0.0.1  (EHLO pc) (203.0.113.9)\r\n  by mta4162.mail.bf1.yahoo.com with SMTPS" + date, Hop{v4, "", "pc", true}},
	{"from pc (203.0.113.9 [203.0.113.9]) by mx.zohomail.com\r\n\twith SMTPS id 1695.11" + date, Hop{v4, "", "pc", true}},
	{"from pc ([203.0.113.9]) by mx-ha.gmx.net (mxgmx007\r\n [192.0.2.1]) with ESMTPS (Nemesis) id 1Mx" + date, Hop{v4, "", "pc", true}},
	{"from [203.0.113.9] (port=40620 helo=pc)\r\n\tby mx2.mail.ru with esmtp (envelope-from <al@example.net>)", Hop{v4, "", "pc", false}},

	// Two readings: either address could be the client's own invention.
	{"from [203.0.113.9] (helo=x [192.0.2.1])" + exim, Hop{}},
	{"from [192.0.2.1] (helo=x@[203.0.113.9])" + sendmail, Hop{}},
	{"from x (a.example [192.0.2.1]) by mx2 (Postfix) (b.example [203.0.113.9])" + gmail, Hop{}},
	{"from [203.0.113.9] (HELO [192.0.2.1]) by mx2", Hop{}},
	{"from 203.0.113.9 (EHLO [192.0.2.1]) by mx2", Hop{}},
	{"from [2001:db8::9] ([2001:db8::9:4711]) by mx2", Hop{}},
	{"", Hop{}},
}

func TestParse(t *testing.T) {
	for _, c := range samples {
		if got := Parse(" " + c.value); got != c.want {
			t.Errorf("%q\n got %+v\nwant %+v", c.value, got, c.want)
		}
	}
}

// formats are fields with a place for the HELO, and the name that each confirms.
var formats = []struct{ value, name string }{
	{"from $helo (a.example [$ip])" + postfix, "a.example"},
	{"from $helo (unknown [$ip])" + postfix, ""},
	{"from $helo (joe@a.example [$ip])" + sendmail, "a.example"},
	{"from $helo (a.example [$ip] (may be forged))" + sendmail, ""},
	{"from $helo ([$ip])" + sendmail, ""},
	{"from a.example ([$ip]:4711 helo=$helo)" + exim, "a.example"},
	{"from a.example\r\n\t([$ip] helo=pc ident=$helo)" + exim, "a.example"},
	{"from [$ip] (helo=$helo)" + exim, ""},
	{"from [$ip] (port=4711 helo=$helo ident=joe)" + exim, ""},
	{"from a.example (HELO $helo) ($ip)" + qmailEnd, ""},
	{"from $helo (a.example [$ip])" + smtpd, ""},
	{"from $helo (a.example [$ip])" + haraka, ""},
	{"from $helo (a.example. [$ip])" + gmail, ""},
	{"from $helo ($ip)" + exchange, ""},
	{"from $helo (a.example [$ip] (AS64500 Example Net, DE))" + stalwart, ""},
	{"from [$ip] (HELO $helo)" + cgate, ""},
	{"from [$ip] (account al HELO $helo)" + cgate, ""},
	{"from $helo ([$ip] verified)" + cgate, ""},
	{"from [$ip] ([$ip:4711] helo=$helo)" + ecelerity, ""},
	{"from $ip (EHLO $helo)" + yahoo, ""},
}

var hostile = rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]string{
	" ", " ", "\t", "(", ")", "[", "]", "<", `"`, `\`, ";", "@", "x", "from ", " by ", "by", "helo=", "ident=", "HELO ",
	"192.0.2.1", "[192.0.2.1]", "[IPv6:2001:db8::bad]", " (192.0.2.1)", " ([192.0.2.1])", " (bank.example [192.0.2.1])",
	"bank.example ([192.0.2.1] helo=", " (bank.example [$ip])", " (helo=x)", " (HELO x)", " (may be forged)",
	" by mx2 (Postfix) with ESMTPS", " by mx2 with esmtps (Exim 4.96)", " (using TLSv1.3)", " for <",
	" (a [192.0.2.1] (AS1 ", "))", " verified)", "[192.0.2.1] (HELO ", "192.0.2.1 (EHLO ", "[192.0.2.1] ([192.0.2.1:25] helo=", "x) (192.0.2.1",
	" by mx2 (CommuniGate Pro SMTP 6)", " by mx2 with POP3 (fetchmail-6)", " by mx2 with SMTPs",
}), 1, 8), func(parts []string) string { return strings.Join(parts, "") })

// checkHelo puts helo, unchecked, into every format. It may hide the client,
// but never change a fact; and it needs a space or an "@" even to hide it.
func checkHelo(t interface{ Fatalf(string, ...any) }, helo string) {
	for _, ip := range []netip.Addr{v4, v6} {
		for _, format := range formats {
			folded := strings.ReplaceAll(strings.Replace(format.value, "$helo", helo, 1), "$ip", ip.String())
			for _, value := range []string{folded, strings.ReplaceAll(folded, "\r\n", "")} {
				got := Parse(value)
				if got == (Hop{}) && strings.ContainsAny(helo, " \t@") {
					continue
				}
				if got.IP != ip || got.Name != format.name || got.TLS {
					t.Fatalf("%q gives %+v", value, got)
				}
			}
		}
	}
}

func TestHeloIsNeverEvidence(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { checkHelo(t, hostile.Draw(t, "helo")) })
}

func TestEnvelopeChangesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		local := `"` + hostile.Draw(t, "local part") + `"@example.`
		for _, format := range formats {
			plain := strings.NewReplacer("$helo", "pc", "$ip", v4.String()).Replace(format.value)
			value := strings.NewReplacer("jo@example.", local, "al@example.", local).Replace(plain)
			if got := Parse(value); got != Parse(plain) {
				t.Fatalf("%q gives %+v", value, got)
			}
		}
	})
}

func FuzzHelo(f *testing.F) {
	for _, c := range samples {
		f.Add(strings.TrimPrefix(c.value, "from "))
	}
	f.Fuzz(func(t *testing.T, helo string) {
		checkHelo(t, strings.NewReplacer("\r", " ", "\n", " ").Replace(helo))
	})
}

func FuzzParse(f *testing.F) {
	for _, c := range samples {
		f.Add(c.value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		got := Parse(value)
		if !got.IP.IsValid() && got != (Hop{}) || got.IP.Is4In6() || got.IP.Zone() != "" || got.Name != hostName(got.Name) {
			t.Errorf("%q gives %+v", value, got)
		}
	})
}
