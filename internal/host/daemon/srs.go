package daemon

import (
	"context"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/socketmap"
)

// srsForward is postsrsd's map forward.
func (d *daemon) srsForward(ctx context.Context, key string) socketmap.Reply {
	wrapped, err := d.policy().WrapSender(ctx, address.Parse(key))
	switch {
	case err != nil:
		return socketmap.Reply{Status: socketmap.Temp, Text: "local_domains cannot be read"}
	case wrapped.IsNull():
		return socketmap.Reply{Status: socketmap.NotFound}
	}
	return socketmap.Reply{Status: socketmap.OK, Text: wrapped.Quoted()}
}

// srsReverse is postsrsd's map reverse. Postfix asks it about every recipient.
func (d *daemon) srsReverse(_ context.Context, key string) socketmap.Reply {
	inner, err := d.current.Load().Services.SRS.Reverse(address.Parse(key), time.Now())
	if err != nil {
		return socketmap.Reply{Status: socketmap.NotFound}
	}
	return socketmap.Reply{Status: socketmap.OK, Text: inner.Quoted()}
}
