package relayd

import (
	"fmt"
	"time"

	"github.com/postern/postern/internal/outbound/smtpclient"
)

// relay streams the message. The client already has its 354, so whatever goes
// wrong, the message is read to its end before the client is told.
func (s *session) relay() result {
	tx := s.tx
	failure := s.startMessage()
	number := 0
	err := s.wire.readMessage(func(l line) {
		number++
		tx.queueID.see(l.text)
		if failure == nil {
			failure = s.passLine(l, number)
		}
	})
	switch {
	case failure != nil:
		return *failure
	case err != nil:
		return result{clientLost, "the client did not finish the message: " + err.Error()}
	}
	reply, err := tx.upstream.End(s.limits.final)
	if reply.OK() {
		return result{messageAccepted, reply.String()}
	}
	return *s.failed(stageDataFinal, reply, err)
}

func (s *session) startMessage() *result {
	if s.tx.lost != nil {
		return new(silent(stageDataCommand, s.tx.lost))
	}
	s.tx.upstream.SetDeadline(time.Now().Add(s.limits.remote))
	reply, err := s.tx.upstream.Data(s.limits.remote)
	if reply.Code != 354 {
		return s.failed(stageDataCommand, reply, err)
	}
	return nil
}

func (s *session) passLine(l line, number int) *result {
	if l.overflowed || len(l.text) > s.wire.limit {
		err := fmt.Errorf("line %d of the message is longer than max_line_length (%d bytes)", number, s.wire.limit)
		s.tx.lose(err)
		return &result{reply{451, "4.6.0", "Not sent: " + err.Error()}, err.Error()}
	}
	if err := s.tx.upstream.WriteLine(l.text); err != nil {
		reply, err := s.tx.upstream.Parting(err)
		return s.failed(stageDataFinal, reply, err)
	}
	return nil
}

func (s *session) failed(at stage, reply smtpclient.Reply, err error) *result {
	if err != nil {
		return new(silent(at, err))
	}
	return new(permanence(s.tx.config.Permanent).refused(at, reply))
}
