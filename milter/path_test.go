package milter

import "testing"

func TestAnAmbiguousPathIsRefused(t *testing.T) {
	r := serve(t, "")
	mta := r.connect(stranger)
	wantReply(t, try(mta, sender, ",b@example.org"), "501 5.1.3")
	wantReply(t, must(mta.Rcpt("b@example.org")), accepted)
	wantList(t, "recipients", must(mta.Data(letter)).Recipients, "b@example.org")
	wantReply(t, try(mta, ","+sender, "b@example.org"), "501 5.1.7")
	_ = mta.Close()
	r.wantLog("address=<,b@example.org>", "address=<,a@example.net>")
}
