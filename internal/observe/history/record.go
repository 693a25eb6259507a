// Package history keeps one record for each message.
package history

type record struct{}
