package gateway

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/placer/placer/placement"
)

// Access is what a request does to its namespace.
type Access int

// The kinds of access.
const (
	Read Access = 1 + iota
	Write
	Delete
)

// resource is the kind of thing that a path names.
type resource int

const (
	object     resource = iota // /objects/NAMESPACE/KEY
	repository                 // /restic/REPO/, which may also be /restic/REPO/SUB/ here and below
	resticList                 // /restic/REPO/TYPE/
	resticFile                 // /restic/REPO/config, /restic/REPO/TYPE/NAME
	resticLock                 // /restic/REPO/locks/NAME
)

// target is what a path names. For a listing, key is the prefix.
type target struct {
	resource  resource
	namespace placement.Namespace
	key       string
	// folder is "SUB/" in a nested repository, where it starts every key.
	folder string
}

type route struct {
	resource resource
	method   string
	access   Access
	serve    func(*Gateway, *exchange) error
}

var routes = []route{
	{object, http.MethodGet, Read, (*Gateway).get},
	{object, http.MethodHead, Read, (*Gateway).get},
	{object, http.MethodPut, Write, (*Gateway).putObject},
	{object, http.MethodDelete, Delete, (*Gateway).deleteObject},

	{repository, http.MethodPost, Write, (*Gateway).createRepository},
	{resticList, http.MethodGet, Read, (*Gateway).listRestic},
	{resticFile, http.MethodGet, Read, (*Gateway).get},
	{resticFile, http.MethodHead, Read, (*Gateway).get},
	{resticFile, http.MethodPost, Write, (*Gateway).postRestic},
	{resticFile, http.MethodDelete, Delete, (*Gateway).deleteRestic},
	{resticLock, http.MethodGet, Read, (*Gateway).get},
	{resticLock, http.MethodHead, Read, (*Gateway).get},
	{resticLock, http.MethodPost, Write, (*Gateway).postRestic},
	// Every backup takes a lock and gives it back, so that is part of writing.
	{resticLock, http.MethodDelete, Write, (*Gateway).deleteRestic},
}

// trees has the first part of each path, and how to read the rest after the second.
var trees = map[string]func(second, rest string) (target, error){
	"objects": objectTarget,
	"restic":  resticTarget,
}

// Serves reports whether a request is the gateway's to answer.
func Serves(r *http.Request) bool {
	first, _, _ := splitPath(r.URL)
	return trees[first] != nil
}

// splitPath cuts at the first two slashes that are not escaped, and cleans nothing.
func splitPath(u *url.URL) (first, second, rest string) {
	path, unescape := u.Path, func(part string) string { return part }
	if u.RawPath != "" {
		path, unescape = u.RawPath, func(part string) string {
			text, _ := url.PathUnescape(part) // the server has checked the whole
			return text
		}
	}
	first, rest, _ = strings.Cut(strings.TrimPrefix(path, "/"), "/")
	second, rest, _ = strings.Cut(rest, "/")
	return unescape(first), unescape(second), unescape(rest)
}

func resolve(r *http.Request) (route, target, error) {
	first, second, rest := splitPath(r.URL)
	if trees[first] == nil {
		return route{}, target{}, refuse(http.StatusNotFound, "no such path")
	}
	t, err := trees[first](second, rest)
	if err != nil {
		return route{}, target{}, err
	}
	// Or else "a?b" and "a?c" would silently be one key.
	if t.resource == object && (r.URL.RawQuery != "" || r.URL.ForceQuery) {
		return route{}, target{}, refuse(http.StatusBadRequest, `an object's URL has no query; write a "?" in a key as %%3F`)
	}
	if t.resource != object && t.resource != repository && r.URL.Query().Has("create") {
		name, _, _ := strings.Cut(t.path(), "/")
		return route{}, target{}, refuseOwnName(name)
	}
	var allowed []string
	for _, route := range routes {
		if route.resource == t.resource {
			if route.method == r.Method {
				return route, t, nil
			}
			allowed = append(allowed, route.method)
		}
	}
	slices.Sort(allowed)
	return route{}, target{}, refuse(http.StatusMethodNotAllowed, "this path does not take %s", r.Method).with("Allow", strings.Join(allowed, ", "))
}

func objectTarget(namespace, key string) (t target, err error) {
	t = target{resource: object, key: key}
	if t.namespace, err = placement.ParseNamespace(namespace); err == nil {
		_, err = placement.ParseKey(key)
	}
	if err != nil {
		return t, refuse(http.StatusBadRequest, "%v; the path is /objects/NAMESPACE/KEY", err)
	}
	return t, nil
}
