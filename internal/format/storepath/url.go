package storepath

import (
	"net/url"
	"strings"

	"github.com/placer/placer/placement"
)

var queryToPath = strings.NewReplacer("%2F", "/", "+", "%20")

// Escape returns a file's name as it stands in a URL.
func Escape(name string) string {
	// Paths may keep "+" and ";" as they are, but some servers then read a space or a parameter.
	return queryToPath.Replace(url.QueryEscape(name))
}

// URL returns where a key's file is in the store at base, which ends with a slash.
// It returns "" if there is no store, or if the store cannot hold the key.
func URL(base, template string, namespace placement.Namespace, key placement.Key) string {
	if base == "" {
		return ""
	}
	t, err := Parse(template)
	if err != nil {
		return ""
	}
	name, err := t.Name(namespace, key)
	if err != nil {
		return ""
	}
	return base + Escape(name)
}
