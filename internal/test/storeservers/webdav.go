//go:build unix

package storeservers

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/placer/placer/internal/test/testproc"
)

// Without a master, nginx is one process that keeps its user, and leaves no worker behind when it is killed.
const nginxConfig = `%[1]s
daemon off;
master_process off;
pid "%[2]s/nginx.pid";
error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path "%[2]s/temp";
    fastcgi_temp_path "%[2]s/temp";
    proxy_temp_path "%[2]s/temp";
    scgi_temp_path "%[2]s/temp";
    uwsgi_temp_path "%[2]s/temp";
    server {
        listen %[3]s;
        root "%[2]s/served";
        auth_basic store;
        auth_basic_user_file "%[2]s/users";
        client_max_body_size 0;
        dav_access user:rw group:r all:r;
        log_not_found off;
        sendfile on;
        %[4]s
    }
}
`

func (s *Server) startNginx() {
	s.t.Helper()
	program := s.need("nginx")
	load, methods := "", "dav_methods PUT DELETE; create_full_put_path on;"
	if s.Kind == Nginx {
		load, methods = fmt.Sprintf("load_module %q;", s.davExtModule(program)), "dav_methods PUT DELETE MKCOL; dav_ext_methods PROPFIND OPTIONS;"
	}
	s.prepareWebDAV()
	s.write("users", s.Credentials.User+":{PLAIN}"+s.Credentials.Secret+"\n")
	config := s.write("nginx.conf", fmt.Sprintf(nginxConfig, load, s.home, s.Addr, methods))
	s.command = func() *exec.Cmd { return exec.Command(program, "-e", "stderr", "-p", s.home, "-c", config) }
	s.spawn()
}

// davExtModule finds the module where Debian's packages have it, be they installed or only unpacked.
func (s *Server) davExtModule(program string) string {
	s.t.Helper()
	program, err := filepath.EvalSymlinks(program)
	testproc.Check(s.t, err)
	for _, usr := range []string{filepath.Dir(filepath.Dir(program)), "/usr"} {
		module := filepath.Join(usr, "lib/nginx/modules/ngx_http_dav_ext_module.so")
		if _, err := os.Stat(module); err == nil {
			return module
		}
	}
	s.lacks("nginx's module dav_ext")
	return ""
}

func (s *Server) startRclone() {
	s.t.Helper()
	program := s.need("rclone")
	s.prepareWebDAV()
	s.controlAddr = testproc.FreeAddr(s.t)
	config := s.write("rclone.conf", "")
	s.command = func() *exec.Cmd {
		return exec.Command(program, "serve", "webdav", filepath.Dir(s.Dir), "--addr="+s.Addr, "--rc", "--rc-addr="+s.controlAddr,
			"--user="+s.Credentials.User, "--pass="+s.Credentials.Secret, "--config="+config, "--cache-dir="+filepath.Join(s.home, "cache"))
	}
	s.spawn()
}

// Refresh makes the server see what a test has done in Dir. Only rclone needs it. Its cache
// cannot be turned off: with a lifetime of 0, rclone spins, and a short one would leave a race.
func (s *Server) Refresh() {
	s.t.Helper()
	if s.Kind != Rclone || !s.Running() {
		return
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Post("http://"+s.controlAddr+"/vfs/forget", "", nil)
	testproc.Check(s.t, err)
	testproc.Check(s.t, response.Body.Close())
	if response.StatusCode != http.StatusOK {
		s.t.Fatalf("rclone answers %s when told to forget its cache", response.Status)
	}
}
