package drivers

import (
	"strings"
	"testing"

	"github.com/placer/placer/internal/objects/store"
)

func someKeys() store.Credentials { return store.Credentials{User: "user", Secret: "key"} }

func credentialsFor(url string) func() store.Credentials {
	if strings.HasPrefix(url, "s3") {
		return someKeys
	}
	return nil
}

func TestURLs(t *testing.T) {
	for given, want := range map[string]string{
		"file:///mnt/disk":                 "file:///mnt/disk/",
		"file://localhost/mnt//my%20disk/": "file:///mnt/my%20disk/",
		"file:/mnt/a@b":                    "file:///mnt/a@b/",
		"file:///":                         "file:///",
		"http://nas":                       "http://nas/",
		"HTTPS://nas:8443/my files":        "https://nas:8443/my%20files/",
		"https://nas/dav/me@example.com/":  "https://nas/dav/me@example.com/",
		"http://[::1]:80/a%2Bb":            "http://[::1]:80/a%2Bb/",

		"s3://bucket":                          "https://bucket.s3.us-east-1.amazonaws.com/",
		"s3://bucket/a b/c/?region=eu-north-1": "https://bucket.s3.eu-north-1.amazonaws.com/a%20b/c/",
		// Amazon's certificate does not cover a host with more dots.
		"s3://my.bucket/p": "https://s3.us-east-1.amazonaws.com/my.bucket/p/",

		"s3://bucket/p?endpoint=http://nas:3900/&region=garage": "http://nas:3900/bucket/p/",
		"s3://bucket/?endpoint=https%3A%2F%2Fnas%2Fs3":          "https://nas/s3/bucket/",
	} {
		if s, err := Open(given, credentialsFor(given)); err != nil {
			t.Errorf("%s: %v", given, err)
		} else if s.URL() != want {
			t.Errorf("%s is at %s, want %s", given, s.URL(), want)
		}
	}
}

func TestBadURLsAreExplainedAndNotQuoted(t *testing.T) {
	for given, why := range map[string]string{
		"":                        "no scheme",
		"nas/hunter2":             "no scheme",
		"/mnt/hunter2":            "bare path; write file:///DIR",
		"./hunter2":               "bare path",
		"~/hunter2":               "bare path",
		"file://hunter2/disk":     "three slashes",
		"file:hunter2":            "three slashes",
		"file://":                 "no absolute path",
		"file:///mnt?hunter2":     "no query",
		"file:///mnt#hunter2":     "%23",
		"file:///mnt/%hunter2":    "%25",
		"hunter2://nas/":          "unknown scheme",
		"http:///hunter2":         "no host",
		"http://nas:hunter2/":     "bad host or port",
		"http://nas:99999/":       "65535",
		"http://nas/?key=hunter2": "no query",
		"http://nas/a/../hunter2": `".."`,
		"http://nas//":            `"//"`,

		"http://me:hunter2@nas/":  "--store-credentials",
		"http://hunter2@nas/":     "--store-credentials",
		"http://me:hunter2/@nas/": "--store-credentials",
		"http://me:hunter2#@nas/": "--store-credentials",
		"me:hunter2@nas/":         "--store-credentials",
		"s3://me:hunter2@bucket/": "--store-credentials",

		"s3://b/?endpoint=http://me:hunter2@nas":     "--store-credentials",
		"s3://b/?endpoint=http://me:hunter2%40nas":   "--store-credentials",
		"s3://b/?endpoint=hunter2:9000":              "http:// or https://",
		"s3://b/?endpoint=":                          "http:// or https://",
		"s3://b/?endpoint=http://nas/?token=hunter2": "no query",
		"s3://b/?secret_key=hunter2":                 "other than endpoint and region",
		"s3://b/?hunter2":                            "other than endpoint and region",
		"s3://b/?region=a&region=hunter2":            "region= twice",
		"s3://b/?region=a;hunter2":                   `";"`,
		"s3://b/?region=hunter2/":                    "has a region",
		"s3:///hunter2":                              "bucket's name",
		"s3://hunter2:9000/bucket":                   "bucket's name",
		"s3://b/a//hunter2":                          `"//"`,
	} {
		if _, err := Open(given, credentialsFor(given)); err == nil || !strings.Contains(err.Error(), why) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gives %v, want %q", given, err, why)
		}
	}
}

func TestCredentialsMustSuitTheScheme(t *testing.T) {
	for url, credentials := range map[string]func() store.Credentials{"s3://bucket": nil, "file:///mnt": someKeys} {
		if _, err := Open(url, credentials); err == nil || !strings.Contains(err.Error(), "--store-credentials") {
			t.Errorf("%s gives %v", url, err)
		}
	}
}
