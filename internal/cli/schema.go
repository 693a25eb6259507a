package cli

import (
	"reflect"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/checks"
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
)

type schemaCommand struct{}

func (schemaCommand) Run(env *environment) error {
	types := tomlfile.Variants{Of: "check", By: "type", Kinds: map[string][]any{}}
	for name, settings := range checks.Settings() {
		types.Kinds[name] = []any{checks.Common{}, settings}
	}
	schema, err := tomlfile.Schema(config.Config{}, tomlfile.Enums{reflect.TypeFor[config.Action](): acl.Actions()}, types)
	if err == nil {
		_, err = env.stdout.Write(schema)
	}
	return err
}
