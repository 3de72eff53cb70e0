// Package storepath turns keys into the names of their files in an attached store, and back.
package storepath

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/placer/placer/placement"
)

const (
	// Default is the template of a node that is given none.
	Default = "{namespace}/{key}"
	// Reserved begins the names that placer uses for itself, at the top of a store.
	Reserved = ".placer-"

	// These are the limits of common file systems, and of S3.
	longestSegment = 255
	longestName    = 1024

	toTheEnd = math.MaxInt
)

var (
	variable = regexp.MustCompile(`\{[^{}]*\}`)
	slice    = regexp.MustCompile(`^\{key(?::(\d{1,3})(?::(\d{0,3}))?)?\}$`)

	// parsed has every template seen so far. A cluster has few, and uses them for every key.
	parsed sync.Map
)

// Template is a parsed --store-path. No two keys of a namespace get the same name
// from it, and no two namespaces do unless it is [Template.Bare].
type Template struct {
	text  string
	parts []part
	// pattern matches names, with a group for each variable.
	pattern *regexp.Regexp
	// shortest is the number of characters that the slices need.
	shortest int
}

// part is literal text, the namespace, or the key's characters from one index up to another.
type part struct {
	literal   string
	namespace bool
	from, to  int
}

func (p part) isKey() bool { return p.to > 0 }

// Parse reads a template such as "{namespace}/{key:0:2}/{key}".
func Parse(text string) (*Template, error) {
	if known, found := parsed.Load(text); found {
		return known.(*Template), nil
	}
	t, pattern := &Template{text: text}, "^"
	literals, variables := variable.Split(text, -1), variable.FindAllString(text, -1)
	for i, literal := range literals {
		if strings.ContainsAny(literal, "{}") {
			return nil, errors.New("it has a brace that belongs to no variable")
		}
		t.parts, pattern = append(t.parts, part{literal: literal}), pattern+regexp.QuoteMeta(literal)
		if i < len(variables) {
			p, group, err := parseVariable(variables[i])
			if err != nil {
				return nil, err
			}
			t.parts, pattern = append(t.parts, p), pattern+group
		}
	}
	var err error
	if t.pattern, err = regexp.Compile(pattern + "$"); err != nil {
		return nil, errors.New("it is not valid UTF-8")
	}
	if err := t.check(); err != nil {
		return nil, err
	}
	parsed.Store(text, t)
	return t, nil
}

func parseVariable(text string) (p part, group string, err error) {
	if text == "{namespace}" {
		return part{namespace: true}, "([^/]+)", nil
	}
	bounds := slice.FindStringSubmatch(text)
	if bounds == nil {
		return p, "", fmt.Errorf("%s is none of {namespace}, {key}, {key:FROM:TO} and {key:FROM:}", text)
	}
	p.from, _ = strconv.Atoi(bounds[1]) // none is 0
	if bounds[2] == "" {
		return part{from: p.from, to: toTheEnd}, "(.+)", nil
	}
	if p.to, _ = strconv.Atoi(bounds[2]); p.to <= p.from {
		return p, "", fmt.Errorf("%s is empty: the numbers are where the slice begins and ends, so {key:2:4} is the third and fourth characters", text)
	}
	return p, fmt.Sprintf("(.{%d})", p.to-p.from), nil
}

// check makes sure that a name gives its key back.
func (t *Template) check() error {
	keys := slices.DeleteFunc(slices.Clone(t.parts), func(p part) bool { return !p.isKey() })
	slices.SortFunc(keys, func(a, b part) int { return a.from - b.from })
	covered, open := 0, 0
	for _, p := range keys {
		if p.from <= covered {
			covered = max(covered, p.to)
		}
		if p.to == toTheEnd {
			open, t.shortest = open+1, max(t.shortest, p.from+1)
		} else {
			t.shortest = max(t.shortest, p.to)
		}
	}
	if covered != toTheEnd || open != 1 {
		return errors.New("it must have the whole key once, as {key}, or in slices such as {key:0:2}/{key:2:}")
	}
	if before, after, found := strings.Cut(t.text, "{namespace}"); found {
		folder, _, ends := strings.Cut(after, "/")
		if strings.Contains(before+folder, "{") || strings.Contains(after, "{namespace}") || !ends {
			return errors.New(`{namespace} may appear once, with a "/" between it and the key`)
		}
	}
	if _, err := placement.ParseKey(t.text); err != nil {
		return errors.New("it is too long, or has a control character")
	}
	return checkName(t.fill("n", strings.Repeat("k", t.shortest)))
}

// String returns the template's text.
func (t *Template) String() string { return t.text }

// Bare reports whether names leave the namespace out, so that a store can hold only one.
func (t *Template) Bare() bool { return !strings.Contains(t.text, "{namespace}") }

func (t *Template) fill(namespace placement.Namespace, key string) string {
	var name strings.Builder
	for _, p := range t.parts {
		switch {
		case p.namespace:
			name.WriteString(string(namespace))
		case p.isKey():
			name.WriteString(key[offsetOf(key, p.from):offsetOf(key, p.to)])
		default:
			name.WriteString(p.literal)
		}
	}
	return name.String()
}

// offsetOf returns where a character begins, or the end of the text.
func offsetOf(text string, character int) int {
	if character < len(text) {
		for offset := range text {
			if character--; character < 0 {
				return offset
			}
		}
	}
	return len(text)
}

// Name returns the name of a key's file, or why no store can hold the key.
func (t *Template) Name(namespace placement.Namespace, key placement.Key) (string, error) {
	text := key.String()
	if offsetOf(text, t.shortest-1) == len(text) {
		return "", fmt.Errorf("the store path %s needs keys of at least %d characters", t, t.shortest)
	}
	name := t.fill(namespace, text)
	if err := checkName(name); err != nil {
		return "", err
	}
	return name, nil
}

// checkName refuses what servers and file systems would take for another name.
func checkName(name string) error {
	refuse := func(why string) error { return fmt.Errorf("a store cannot hold a file named %.200q, %s", name, why) }
	switch {
	case len(name) > longestName:
		return refuse(fmt.Sprintf("which is over %d bytes long", longestName))
	case strings.HasPrefix(name, Reserved):
		return refuse("since names that begin with " + Reserved + " are placer's own")
	case strings.Contains(name, `\`):
		return refuse("since some servers take a backslash for a slash")
	}
	for segment := range strings.SplitSeq(name, "/") {
		switch {
		case segment == "":
			return refuse("which has two slashes in a row, or one at an end")
		case segment == "." || segment == "..":
			return refuse(fmt.Sprintf("in which %q would lead to another folder", segment))
		case len(segment) > longestSegment:
			return refuse(fmt.Sprintf("which has a part of over %d bytes", longestSegment))
		}
	}
	return nil
}

// Split is the inverse of [Template.Name]. It reports false for a file that no key would
// be given. The namespace is empty if the template is bare.
func (t *Template) Split(name string) (namespace placement.Namespace, key placement.Key, ok bool) {
	groups := t.pattern.FindStringSubmatch(name)
	if groups == nil {
		return "", key, false
	}
	var characters []rune
	for _, p := range t.parts {
		if !p.namespace && !p.isKey() {
			continue
		}
		groups = groups[1:]
		if p.namespace {
			if namespace, _ = placement.ParseNamespace(groups[0]); namespace == "" {
				return "", key, false
			}
			continue
		}
		piece := []rune(groups[0])
		characters = append(characters, make([]rune, max(0, p.from+len(piece)-len(characters)))...)
		copy(characters[p.from:], piece)
	}
	key, err := placement.ParseKey(string(characters))
	if err != nil {
		return "", key, false
	}
	again, _ := t.Name(namespace, key) // it differs if the slices disagree, or a digest is in upper case
	return namespace, key, again == name
}

// Folder returns the deepest folder that has all of a namespace's files, or those of all
// namespaces if it is empty. The folder is "" for the whole store, and otherwise ends with a slash.
func (t *Template) Folder(namespace placement.Namespace) string {
	prefix := ""
	for _, p := range t.parts {
		if p.isKey() || p.namespace && namespace == "" {
			break
		}
		if prefix += p.literal; p.namespace {
			prefix += string(namespace)
		}
	}
	folder := prefix[:strings.LastIndex(prefix, "/")+1]
	if checkName(folder+"k") != nil { // a namespace may be named ".."
		return ""
	}
	return folder
}
