//go:build unix

package storeservers

import (
	"crypto/rand"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/drivers"
	"github.com/placer/placer/internal/test/testproc"
)

// Kind is a server and its set-up.
type Kind string

// The kinds.
const (
	// Dir is a folder, without a server.
	Dir Kind = "dir"
	// Nginx has the module dav_ext, and makes a folder only on MKCOL.
	Nginx Kind = "nginx"
	// NginxPlain has neither PROPFIND nor MKCOL, and makes folders by itself.
	NginxPlain Kind = "nginx-plain"
	// Rclone is "rclone serve webdav". It caches folders, so see [Server.Refresh].
	Rclone Kind = "rclone"
	Garage Kind = "garage"
	Minio  Kind = "minio"
)

// Kinds has every kind.
var Kinds = []Kind{Dir, Nginx, NginxPlain, Rclone, Garage, Minio}

// Server holds one store, which is empty at first. It ends with its test.
type Server struct {
	// Process is the latest one, and nil for [Dir].
	*testproc.Process
	Kind Kind
	// URL is for --store.
	URL string
	// CredentialsFile is for --store-credentials, and has Credentials. Both are empty for [Dir].
	CredentialsFile string
	Credentials     store.Credentials
	// Dir has the plain files, and is "" for S3. Call [Server.Refresh] after changing them.
	Dir string
	// Addr is where the server listens, across restarts. It is "" for [Dir].
	Addr string

	t testing.TB
	// home has the server's data and settings.
	home    string
	command func() *exec.Cmd
	// controlAddr is where rclone takes commands.
	controlAddr string
}

// Start starts a server, and waits until its store works.
func Start(t testing.TB, kind Kind) *Server {
	t.Helper()
	s := &Server{Kind: kind, t: t, home: t.TempDir()}
	switch kind {
	case Dir:
		s.makeDir()
		s.URL = (&url.URL{Scheme: "file", Path: s.Dir}).String()
		return s
	case Nginx, NginxPlain:
		s.startNginx()
	case Rclone:
		s.startRclone()
	case Garage:
		s.startGarage()
	case Minio:
		s.startMinio()
	default:
		t.Fatalf("there is no kind of server %q", kind)
	}
	s.awaitStore()
	return s
}

// Flags returns the flags that attach the store to a node.
func (s *Server) Flags() []string {
	if s.CredentialsFile == "" {
		return []string{"--store=" + s.URL}
	}
	return []string{"--store=" + s.URL, "--store-credentials=" + s.CredentialsFile}
}

// Open returns a driver of its own for the store, which is closed when the test ends.
func (s *Server) Open() store.Store {
	s.t.Helper()
	var credentials func() store.Credentials
	if s.Kind != Dir {
		credentials = func() store.Credentials { return s.Credentials }
	}
	opened, err := drivers.Open(s.URL, credentials)
	testproc.Check(s.t, err)
	s.t.Cleanup(func() { _ = opened.Close() }) // it only has idle connections
	return opened
}

// Kill is kill -9. For [Dir] it moves the folder away, as if its disk were unmounted.
func (s *Server) Kill() {
	s.t.Helper()
	if s.Kind != Dir {
		s.Process.Kill()
	} else if _, err := os.Stat(s.away()); err != nil {
		testproc.Check(s.t, os.Rename(s.Dir, s.away()))
	}
}

// Restart kills the server if it runs, starts it with the same files and address, and waits until its store works.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	if s.Kind == Dir {
		testproc.Check(s.t, os.Rename(s.away(), s.Dir))
		return
	}
	s.spawn()
	s.awaitStore()
}

func (s *Server) away() string { return s.Dir + ".away" }

// need returns the path of a program.
func (s *Server) need(program string) string {
	s.t.Helper()
	path, err := exec.LookPath(program)
	if err != nil {
		s.lacks(program)
	}
	return path
}

func (s *Server) lacks(thing string) {
	s.t.Helper()
	if os.Getenv("PLACER_TEST_NO_SKIP") != "" {
		s.t.Fatalf("this test needs %s", thing)
	}
	s.t.Skipf("this test needs %s; .ci/run shows where the programs come from", thing)
}

// makeDir puts the store below the folder that a server serves, so that it can go missing.
func (s *Server) makeDir() {
	s.Dir = filepath.Join(s.home, "served", "store")
	testproc.Check(s.t, os.MkdirAll(s.Dir, 0o777))
}

func (s *Server) write(name, content string) (path string) {
	path = filepath.Join(s.home, name)
	testproc.Check(s.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (s *Server) prepareWebDAV() {
	s.makeDir()
	s.Addr = testproc.FreeAddr(s.t)
	s.URL = "http://" + s.Addr + "/store/"
	s.Credentials = store.Credentials{User: "placer", Secret: rand.Text()}
	s.CredentialsFile = s.write("credentials.yaml", fmt.Sprintf("user: %s\npassword: %s\n", s.Credentials.User, s.Credentials.Secret))
}

// spawn starts the process, and waits until it listens.
func (s *Server) spawn() {
	s.t.Helper()
	s.Process = testproc.Spawn(s.t, string(s.Kind), s.command())
	s.Await(func() error {
		conn, err := net.Dial("tcp", s.Addr)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

func (s *Server) awaitStore() {
	s.t.Helper()
	opened := s.Open()
	s.Await(func() error { return opened.Delete(s.t.Context(), ".placer-ready") })
	testproc.Check(s.t, opened.Close())
}
