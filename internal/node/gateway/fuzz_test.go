package gateway

import (
	"net/http"
	"net/url"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/placement"
)

func FuzzRange(f *testing.F) {
	for _, header := range []string{"", "bytes=0-9", "bytes=5-", "bytes=-5", "bytes=-0", "bytes=9-1", "bytes=0-1,3-4", "bytes=0-99999999999999999999"} {
		f.Add(header, uint64(0))
		f.Add(header, uint64(7))
	}
	f.Fuzz(func(t *testing.T, header string, size uint64) {
		s, err := requestedSpan(http.Header{"Range": {header}}, client.ObjectInfo{Size: size})
		if err == nil && (s.offset > size || s.length > size-s.offset || s.partial && s.length == 0 || !s.partial && s.length != size) {
			t.Fatalf("%+v is no part of %d bytes", s, size)
		}
	})
}

func FuzzPath(f *testing.F) {
	for _, path := range []string{"/objects/a/b//../c", "/objects/a%2Fb/%00", "/objects/a/b?c", "/restic/r/config", "/restic/r/keys/", "/restic/r/data/00", "/restic//", "/restic/r/notes/keys", "/restic/r/s/config"} {
		f.Add(path)
	}
	f.Fuzz(func(t *testing.T, path string) {
		parsed, err := url.ParseRequestURI(path)
		if err != nil {
			return
		}
		_, target, err := resolve(&http.Request{Method: http.MethodGet, URL: parsed})
		if err != nil {
			if statusOf(err)/100 != 4 {
				t.Fatalf("a bad path is answered with %d", statusOf(err))
			}
			return
		}
		// Tokens are checked against it, so it must not be empty and mean "default".
		if _, err := placement.ParseNamespace(string(target.namespace)); err != nil {
			t.Fatalf("%+v: %v", target, err)
		}
		if folder, _ := splitKey(target.key); target.resource != object && folder != target.folder {
			t.Fatalf("the key of %+v reads as one of the folder %q", target, folder)
		}
	})
}
