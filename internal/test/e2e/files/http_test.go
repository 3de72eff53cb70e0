//go:build unix && long

package files

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestKeysStayText(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1)
	n := c.Nodes[0]
	const page = "<!DOCTYPE html><script>alert(1)</script>"
	keys := map[string]string{
		"marker.html": "marker.html", "a/marker": "a/marker", "a//marker": "a//marker", "a/./marker": "a/./marker", "a/marker/": "a/marker/",
		"../marker": "../marker", "..%2F..%2Fmarker": "../../marker", "/marker": "/marker", "..": "..", "a%252Fmarker": "a%2Fmarker",
		"%3Cmarker%3E%20%3F%23+%5C%C3%A9": `<marker> ?#+\é`,
	}
	for _, namespace := range []string{"marker", ".."} {
		for path, key := range keys {
			request(t, n, 201, "PUT", "/objects/"+namespace+"/"+path, strings.NewReader(page+key))
			header, body := request(t, n, 200, "GET", "/objects/"+namespace+"/"+path, nil)
			if string(body) != page+key || header.Get("Content-Type") != "application/octet-stream" || header.Get("X-Content-Type-Options") != "nosniff" ||
				header.Get("Content-Disposition") != "attachment" || !strings.Contains(header.Get("Content-Security-Policy"), "sandbox") {
				t.Errorf("%s gave %q with %v", path, body, header)
			}
		}
		var listed []string
		for _, r := range testproc.Lines[struct{ Key string }](c.Ctl("", "-o", "json", "-n", namespace, "ls").Want(0)) {
			listed = append(listed, r.Key)
		}
		if want := slices.Sorted(maps.Values(keys)); !slices.Equal(listed, want) {
			t.Errorf("want the keys %q, got %q", want, listed)
		}
	}
	// An error may quote a key.
	header, _ := request(t, n, 409, "PUT", "/objects/marker/%3Cmarker%3E%20%3F%23+%5C%C3%A9", strings.NewReader("other"))
	if !strings.HasPrefix(header.Get("Content-Type"), "text/plain") || header.Get("X-Content-Type-Options") != "nosniff" {
		t.Errorf("an error came with %v", header)
	}
	request(t, n, 201, "PUT", "/objects/marker/large-marker", strings.NewReader(string(randomBytes(1, 5<<20))))
	c.Ctl(page, "file", "put", "-", "--name=../../marker").Want(0)
	wantFile(t, c, "../../marker", []byte(page))

	// Two levels above the data dir is this test's own folder.
	testproc.Check(t, filepath.WalkDir(filepath.Dir(filepath.Dir(n.DataDir)), func(path string, _ fs.DirEntry, _ error) error {
		if strings.Contains(filepath.Base(path), "marker") {
			return fmt.Errorf("a key or namespace became the path %s", path)
		}
		return nil
	}))
}

func TestAStoppingNodeFinishesItsUploads(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2)
	n, data := c.Nodes[0], randomBytes(1, 2<<20)
	conn, err := net.Dial("tcp", n.HTTPAddr)
	testproc.Check(t, err)
	defer func() { _ = conn.Close() }()
	answers := bufio.NewReader(conn)
	expect := func(code int) {
		t.Helper()
		if response, err := http.ReadResponse(answers, nil); err != nil || response.StatusCode != code {
			t.Fatalf("want %d, got %v, %v", code, response, err)
		}
	}
	_, err = fmt.Fprintf(conn, "PUT /objects/web/late HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", len(data))
	testproc.Check(t, err)
	expect(100)

	n.Signal(syscall.SIGTERM)
	n.Await(func() error {
		if _, _, err := n.Get("/healthz"); err == nil {
			return errors.New("it still takes connections")
		}
		return nil
	})
	_, err = conn.Write(data)
	testproc.Check(t, err)
	expect(201)
	if code := n.Wait(); code != 0 {
		t.Fatalf("the node exited with %d", code)
	}
	n.Restart()
	if _, got := request(t, c.Nodes[1], 200, "GET", "/objects/web/late", nil); string(got) != string(data) {
		t.Error("the object has other bytes")
	}
}
