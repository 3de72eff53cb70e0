//go:build unix

package storeservers

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/test/testproc"
)

// Bucket is the name of an S3 server's one bucket.
const Bucket = "placer"

const garageConfig = `metadata_dir = "%[1]s/meta"
data_dir = "%[1]s/data"
db_engine = "sqlite"
replication_factor = 1
compression_level = "none"
rpc_bind_addr = "%[2]s"
rpc_public_addr = "%[2]s"
rpc_secret = "%[3]s"

[s3_api]
s3_region = "garage"
api_bind_addr = "%[4]s"
`

func randomHex(bytes int) string {
	random := make([]byte, bytes)
	rand.Read(random)
	return hex.EncodeToString(random)
}

func (s *Server) prepareS3(query string) {
	s.Addr = testproc.FreeAddr(s.t)
	s.URL = "s3://" + Bucket + "/store?endpoint=http://" + s.Addr + query
	s.Credentials = store.Credentials{User: "GK" + randomHex(12), Secret: randomHex(32)} // Garage takes no other form
	s.CredentialsFile = s.write("credentials.yaml", fmt.Sprintf("access_key: %s\nsecret_key: %s\n", s.Credentials.User, s.Credentials.Secret))
}

func (s *Server) startGarage() {
	s.t.Helper()
	s.need("garage")
	s.prepareS3("&region=garage")
	s.write("garage.toml", fmt.Sprintf(garageConfig, s.home, testproc.FreeAddr(s.t), randomHex(32), s.Addr))
	s.command = func() *exec.Cmd { return s.garageCommand("server") }
	s.spawn()
	s.Await(func() error {
		if r := s.Garage("status"); r.Code != 0 {
			return errors.New(r.Stderr)
		}
		return nil
	})
	node, _, _ := strings.Cut(s.Garage("node", "id", "--quiet").Want(0).Stdout, "@")
	s.Garage("layout", "assign", "--zone=test", "--capacity=1T", node).Want(0)
	s.Garage("layout", "apply", "--version=1").Want(0)
	s.Garage("bucket", "create", Bucket).Want(0)
	s.Garage("key", "import", "--yes", s.Credentials.User, s.Credentials.Secret).Want(0)
	s.Garage("bucket", "allow", "--read", "--write", "--key="+s.Credentials.User, Bucket).Want(0)
}

// Garage runs one of Garage's commands against the server, which must be of that kind.
func (s *Server) Garage(args ...string) testproc.Result {
	s.t.Helper()
	return testproc.Run(s.t, s.garageCommand(args...))
}

func (s *Server) garageCommand(args ...string) *exec.Cmd {
	cmd := exec.Command("garage", append([]string{"--config=" + filepath.Join(s.home, "garage.toml")}, args...)...)
	cmd.Env = []string{"RUST_LOG=warn"}
	return cmd
}

func (s *Server) startMinio() {
	s.t.Helper()
	program := s.need("minio")
	s.prepareS3("")
	data := filepath.Join(s.home, "data")
	testproc.Check(s.t, os.MkdirAll(filepath.Join(data, Bucket), 0o777)) // a folder at the top is a bucket
	s.command = func() *exec.Cmd {
		cmd := exec.Command(program, "server", "--quiet", "--address="+s.Addr, "--certs-dir="+filepath.Join(s.home, "certs"), data)
		cmd.Env = []string{
			"MINIO_ROOT_USER=" + s.Credentials.User, "MINIO_ROOT_PASSWORD=" + s.Credentials.Secret,
			"MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CALLHOME_ENABLE=off", "HOME=" + s.home,
			"MINIO_CI_CD=on", // or it sets aside gigabytes for buffers
		}
		return cmd
	}
	s.spawn()
}
