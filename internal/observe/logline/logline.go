// Package logline writes and reads the daemons' log: one JSON object a line.
// Most lines are a door.Decision, which is written while a client waits, and so is
// encoded by hand and handed to a Writer that batches lines and never lets a
// stuck log reader stop the mail. Other lines come from log/slog, through the
// same Writer. A Reader finds the decisions again in whatever file or journal
// they ended up in.
package logline

// The keys that follow the time, as slog writes them.
const (
	decisionMark = `"msg":"decision"`
	infoHead     = `"level":"INFO",` + decisionMark
	warnHead     = `"level":"WARN",` + decisionMark
)
