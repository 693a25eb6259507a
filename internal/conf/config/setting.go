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
	Table   tomlfile.List   `toml:"table" default:"required" doc:"The tables that hold the values, such as file:PATH, redis:KEY or pgsql:FILE.cf."`
	For     Subject         `toml:"for" enum:"recipient,sender,login" default:"recipient" doc:"Whose value is looked up. With \"login\", mail without a login gets the default."`
	Query   string          `toml:"query" doc:"Your own SQL, in place of the key 'for'. It runs on the table's connection, and facts in braces are passed as bound values."`
	Default tomlfile.Scalar `toml:"default" default:"required" doc:"The value if the table has none. It also makes the setting a number, a text, or true or false."`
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
