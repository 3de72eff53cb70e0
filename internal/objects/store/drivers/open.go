// Package drivers opens the store that a URL names.
package drivers

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/dir"
	"github.com/placer/placer/internal/objects/store/s3"
	"github.com/placer/placer/internal/objects/store/webdav"
)

const (
	fileForm = "file:///DIR"
	httpForm = "http(s)://HOST/PATH/"
	s3Form   = "s3://BUCKET/PREFIX?endpoint=URL&region=REGION"
	anyForm  = fileForm + ", " + httpForm + " or " + s3Form

	defaultRegion = "us-east-1"
)

var (
	bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)
	regionName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9-]*$`)

	errPassword = errors.New("the URL must have no user or password, since it is shown to others; put them in a file, and name that with --store-credentials")
)

// Open returns the store at a URL, and does no I/O. credentials is nil if there are none, and
// is otherwise called for each request. No error quotes the URL, which may hold a secret.
func Open(rawURL string, credentials func() store.Credentials) (store.Store, error) {
	s, err := open(rawURL, credentials)
	if err != nil {
		return nil, err
	}
	return named{s}, nil
}

func open(rawURL string, credentials func() store.Credentials) (store.Store, error) {
	if strings.IndexAny(rawURL, "/.~") == 0 {
		return nil, badURL("is a bare path", fileForm+", with the folder's absolute path")
	}
	u, err := parse(rawURL, anyForm)
	if err != nil {
		return nil, err
	}
	switch u.Scheme {
	case "file":
		return openDir(u, credentials)
	case "http", "https":
		if err := checkHTTP(u, httpForm); err != nil {
			return nil, err
		}
		if !strings.HasSuffix(u.EscapedPath(), "/") {
			u.Path, u.RawPath = u.Path+"/", u.EscapedPath()+"/"
		}
		return webdav.New(u, credentials), nil
	case "s3":
		return openS3(u, credentials)
	case "":
		return nil, badURL("has no scheme", anyForm)
	}
	return nil, badURL("has an unknown scheme", anyForm)
}

func badURL(problem, form string) error { return fmt.Errorf("the URL %s; write %s", problem, form) }

func parse(rawURL, form string) (*url.URL, error) {
	u, err := url.Parse(rawURL)
	switch {
	// A password with a "/" or "#" in it does not parse as one.
	case err == nil && u.User != nil, (err != nil || u.Opaque != "") && strings.Contains(rawURL, "@"):
		return nil, errPassword
	case err != nil:
		return nil, badURL(`has a bad host or port, or a "%" that should be %25`, form)
	case strings.Contains(rawURL, "#"):
		return nil, badURL(`has a "#", which in a name must be %23`, form)
	}
	return u, nil
}

func openDir(u *url.URL, credentials func() store.Credentials) (store.Store, error) {
	switch {
	case u.Host != "" && u.Host != "localhost" || !path.IsAbs(u.Path):
		return nil, badURL("has no absolute path", fileForm+", with three slashes")
	case u.RawQuery != "" || u.ForceQuery:
		return nil, badURL(`takes no query parameters, and a "?" in a name must be %3F`, fileForm)
	case credentials != nil:
		return nil, errors.New("a file:// store takes no credentials; leave out --store-credentials")
	}
	return dir.New(path.Clean(u.Path)), nil
}

func checkHTTP(u *url.URL, form string) error {
	_, badPort := strconv.ParseUint(cmp.Or(u.Port(), "0"), 10, 16)
	switch {
	case u.Hostname() == "":
		return badURL("has no host", form)
	case badPort != nil:
		return badURL("has a port over 65535", form)
	case u.RawQuery != "" || u.ForceQuery:
		return badURL(`takes no query parameters, and a "?" in a name must be %3F`, form)
	}
	return checkPath(u.Path, form)
}

// checkPath refuses a path that a server would answer under another name.
func checkPath(p, form string) error {
	if p != "" && p != "/" && (path.Clean(p) != strings.TrimSuffix(p, "/") || p == "//") {
		return badURL(`has "//", "." or ".." in its path`, form)
	}
	return nil
}

func openS3(u *url.URL, credentials func() store.Credentials) (store.Store, error) {
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, badURL(`has a ";" or a bad "%" in its query`, s3Form)
	}
	c := s3.Config{Bucket: u.Host, Region: cmp.Or(query.Get("region"), defaultRegion), Credentials: credentials}
	if query.Has("endpoint") {
		if c.Endpoint, err = parseEndpoint(query.Get("endpoint")); err != nil {
			return nil, err
		}
	}
	for name, values := range query {
		if name != "endpoint" && name != "region" {
			return nil, badURL("has a query parameter other than endpoint and region", s3Form+", and give the keys with --store-credentials")
		}
		if len(values) > 1 {
			return nil, badURL("has "+name+"= twice", s3Form)
		}
	}
	switch {
	case !bucketName.MatchString(c.Bucket):
		return nil, badURL("does not begin with a bucket's name", s3Form)
	case !regionName.MatchString(c.Region):
		return nil, badURL("has a region with other characters than letters, digits and hyphens", s3Form)
	case credentials == nil:
		return nil, errors.New("an s3:// store needs --store-credentials, a file with access_key and secret_key")
	}
	if err := checkPath(u.Path, s3Form); err != nil {
		return nil, err
	}
	if prefix := strings.Trim(u.Path, "/"); prefix != "" {
		c.Prefix = prefix + "/"
	}
	return s3.New(c)
}

func parseEndpoint(text string) (string, error) {
	const form = "endpoint=http(s)://HOST:PORT"
	if strings.Contains(text, "@") {
		return "", errPassword
	}
	if scheme, _, _ := strings.Cut(strings.ToLower(text), "://"); scheme != "http" && scheme != "https" {
		return "", badURL("has an endpoint that does not begin with http:// or https://", form)
	}
	u, err := parse(text, form)
	if err == nil {
		err = checkHTTP(u, form)
	}
	if err != nil {
		return "", err
	}
	return strings.TrimSuffix(u.String(), "/"), nil
}
