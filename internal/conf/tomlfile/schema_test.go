package tomlfile

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
)

type testCheck struct {
	Type string `toml:"type" doc:"The kind of check."`
}

type testZone struct {
	Zone string `toml:"zone"`
}

func testVariants() Variants {
	return Variants{Of: "check", By: "type", Kinds: map[string][]any{
		"dnsbl": {testCheck{}, &testZone{}},
		"spamd": {testListener{}},
	}}
}

func TestSchema(t *testing.T) {
	text, err := Schema(&testFile{}, nil, testVariants())
	var root any
	if err != nil || json.Unmarshal(text, &root) != nil {
		t.Fatalf("%v: %s", err, text)
	}
	const checks = "properties/check/additionalProperties/anyOf/"
	for path, want := range map[string]string{
		"additionalProperties": `false`,
		"properties/score":     `{"type":"number"}`,
		"properties/size":      `{"anyOf":[{"type":"string"},{"type":"integer"}]}`,
		"properties/relay":     `{"allOf":[{"$ref":"#/definitions/relay"}]}`,
		"properties/ruleset/additionalProperties/anyOf/0": `{"items":{"$ref":"#/definitions/rule"},"type":"array"}`,
		"properties/aliases/anyOf/2/type":                 `"object"`,

		"definitions/relay/properties/port":                      `{"maximum":65535,"minimum":0,"type":"integer"}`,
		"definitions/rule/properties/name":                       `{"description":"What the log calls it.","type":"string"}`,
		"definitions/rule/properties/action/enum":                `["accept","reject","defer"]`,
		"definitions/rule/properties/shadow":                     `{"type":"boolean"}`,
		"definitions/rule/properties/sender":                     `{"anyOf":[{"items":{"type":"string"},"type":"array"},{"type":"string"}]}`,
		"definitions/destination/properties/destination/anyOf/1": `{"$ref":"#/definitions/destination"}`,

		checks + "0/properties":           `{"type":{"description":"The kind of check.","enum":["dnsbl"],"type":"string"},"zone":{"type":"string"}}`,
		checks + "1/properties/type/enum": `["spamd"]`,
		checks + "1/required":             `["type"]`,
	} {
		at := root
		for step := range strings.SplitSeq(path, "/") {
			if i, err := strconv.Atoi(step); err == nil {
				at = at.([]any)[i]
			} else {
				at = at.(map[string]any)[step]
			}
		}
		got, _ := json.Marshal(at)
		expect(t, path, string(got), want)
	}
}
