package storepath

import (
	"net/url"
	"path"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/placer/placer/placement"
)

func mustParse(t testing.TB, text string) *Template {
	t.Helper()
	template, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return template
}

func mustKey(t testing.TB, text string) placement.Key {
	t.Helper()
	key, err := placement.ParseKey(text)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func TestNames(t *testing.T) {
	for _, c := range []struct{ template, key, want string }{
		{Default, "a/b c.txt", "ns/a/b c.txt"},
		{Default, "a%2Fb", "ns/a%2Fb"},
		{Default, strings.Repeat("AB", 16), "ns/" + strings.Repeat("ab", 16)},
		{"{key:0:2}/{key}", "abcd", "ab/abcd"},
		{"{key:0:2}/{key:2:4}/{key}.cacnk", "abcd", "ab/cd/abcd.cacnk"},
		{"{key:0:2}/{key:2:}", "äöüß", "äö/üß"},
		{"v1/{namespace}.d/{key:2}-{key:0:2}", "abcd", "v1/ns.d/cd-ab"},
	} {
		template, key := mustParse(t, c.template), mustKey(t, c.key)
		if got, err := template.Name("ns", key); got != c.want {
			t.Errorf("%s of %q is %q, %v; want %q", c.template, c.key, got, err, c.want)
		}
		if namespace, got, ok := template.Split(c.want); !ok || got != key || (namespace == "") != template.Bare() {
			t.Errorf("%s splits %q into %q, %q, %t", c.template, c.want, namespace, got, ok)
		}
	}
}

func TestKeysThatNoStoreCanHold(t *testing.T) {
	for _, c := range []struct{ template, key, why string }{
		{Default, "../x", "another folder"},
		{Default, "a/./b", "another folder"},
		{Default, "a//b", "two slashes"},
		{Default, "/a", "two slashes"},
		{Default, "a/", "at an end"},
		{Default, `..\x`, "backslash"},
		{Default, strings.Repeat("x", 256), "over 255 bytes"},
		{Default, strings.Repeat("x/", 511) + "x", "over 1024 bytes"},
		{"{key}", ".placer-store.json", "placer's own"},
		{"{key:0:2}/{key}", "..x", "another folder"},
		{"{key:0:2}/{key}", "ä", "at least 2 characters"},
		{"{key:0:2}/{key:2:}", "ab", "at least 3 characters"},
	} {
		if name, err := mustParse(t, c.template).Name("ns", mustKey(t, c.key)); err == nil || !strings.Contains(err.Error(), c.why) {
			t.Errorf("%s of %.20q is %q, %v; want a refusal with %q", c.template, c.key, name, err, c.why)
		}
	}
	if name, err := mustParse(t, Default).Name("..", mustKey(t, "k")); err == nil {
		t.Errorf(`the namespace ".." got the name %q`, name)
	}
}

func TestBadTemplates(t *testing.T) {
	for text, why := range map[string]string{
		"":                              "whole key",
		"{namespace}/{key:0:2}":         "whole key",
		"{key:0:2}/{key:3:}":            "whole key",
		"{key}/{key}":                   "whole key",
		"{key:2:2}/{key}":               "is empty",
		"{hash}":                        "none of",
		"{key":                          "brace",
		"{namespace}-{key}":             "may appear once",
		"{key}/{namespace}/x":           "may appear once",
		"{namespace}/{namespace}/{key}": "may appear once",
		"/{key}":                        "at an end",
		"../{key}":                      "another folder",
		"\n{key}":                       "control character",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("%q gives %v, want %q", text, err, why)
		}
	}
}

func TestFilesThatAreNoKeys(t *testing.T) {
	for _, name := range []string{"README", "ns/xy/abcd", "ns/AB/" + strings.Repeat("AB", 16), "ns/ab/ab\n", "ns/ab/ab\xff", ".placer-tmp/ab/abcd"} {
		if _, key, ok := mustParse(t, "{namespace}/{key:0:2}/{key}").Split(name); ok {
			t.Errorf("%q passes for the key %q", name, key)
		}
	}
}

func TestFolders(t *testing.T) {
	for _, c := range []struct{ template, namespace, want string }{
		{Default, "ns", "ns/"}, {Default, "", ""}, {Default, "..", ""},
		{"a/b{namespace}/c{key}", "ns", "a/bns/"}, {"a/b{namespace}/c{key}", "", "a/"}, {"a/{key}", "ns", "a/"},
	} {
		if got := mustParse(t, c.template).Folder(placement.Namespace(c.namespace)); got != c.want {
			t.Errorf("%s has %q in %q, want %q", c.template, c.namespace, got, c.want)
		}
	}
}

// If every name gives its key back, no two keys share a file.
func TestEveryNameStaysInsideAndGivesItsKeyBack(t *testing.T) {
	templates := []string{Default, "{namespace}/{key:0:2}/{key}", "{namespace}/{key:0:1}/{key:1:}.x", "a{namespace}b/{key:1}{key:0:1}"}
	text := rapid.StringOfN(rapid.SampledFrom([]rune(`ab./%2F +?#é;`)), 1, 8, -1)
	rapid.Check(t, func(r *rapid.T) {
		template, key := mustParse(t, rapid.SampledFrom(templates).Draw(r, "template")), mustKey(t, text.Draw(r, "key"))
		namespace := placement.Namespace(strings.ReplaceAll(text.Draw(r, "namespace"), "/", "."))
		name, err := template.Name(namespace, key)
		if err != nil {
			return
		}
		if path.Clean("/store/"+name) != "/store/"+name || !strings.HasPrefix(name, template.Folder(namespace)) {
			r.Fatalf("%q leaves its folder", name)
		}
		if n, k, ok := template.Split(name); !ok || n != namespace || k != key {
			r.Fatalf("%q gives back %q and %q", name, n, k)
		}
		if u, err := url.Parse(URL("http://h/store/", template.String(), namespace, key)); err != nil || u.Path != "/store/"+name {
			r.Fatalf("%q has the URL %v, %v", name, u, err)
		}
	})
}
