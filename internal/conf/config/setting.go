package config

import (
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// SettingPrefix and a setting's name make the name of its fact.
const SettingPrefix = "setting."

// Setting is one [setting.NAME].
type Setting struct {
	tomlfile.Where
	Table   tomlfile.List   `toml:"table" doc:"The tables that hold the values, as in pgsql:FILE.cf or file:PATH."`
	For     Subject         `toml:"for" enum:"recipient,sender,login" doc:"Whose value is looked up. Default: recipient."`
	Query   string          `toml:"query" doc:"SQL to run on the table's connection, with facts in braces as bound values."`
	Default tomlfile.Scalar `toml:"default" doc:"The value where the table has none. It also gives the setting's type."`
}

// Subject is a value of a setting's key "for".
type Subject string

// Whom a setting can be for, besides the recipient.
const (
	ForSender Subject = "sender"
	ForLogin  Subject = "login"
)

// Maximum is a limit's max: a number or a size, or the fact of a setting.
type Maximum struct {
	Fixed   tomlfile.Size
	Setting string
}

// UnmarshalText reads "setting.NAME", or a size.
func (m *Maximum) UnmarshalText(text []byte) error {
	if name := strings.TrimSpace(string(text)); strings.HasPrefix(name, SettingPrefix) {
		m.Setting = name
		return nil
	}
	return m.Fixed.UnmarshalText(text)
}
