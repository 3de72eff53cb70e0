//go:build packaging && linux

package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

const module = "github.com/placer/placer"

// demo runs a placer outside the checkout, with no Go to be found.
func demo(t *testing.T, placer string) {
	t.Helper()
	runIn(t, t.TempDir(), []string{"PATH=/nowhere", "GOROOT=/nowhere"}, placer, "demo")
}

func TestArchive(t *testing.T) {
	t.Parallel()
	wantIn(t, runIn(t, dist, nil, "sha256sum", "--check", "placer_"+version+".sha256"), ".tar.gz: OK", ".deb: OK")
	wantIn(t, run(t, unpacked+"/placerctl", "version"), "v"+version)
	run(t, "bash", "-ec", `. "$0/placer.bash"; . "$0/placerctl.bash"; complete -p placer placerctl`, unpacked+"/completions")
	demo(t, unpacked+"/placer")
}

func unpackDeb(t *testing.T, into string) string {
	deb := filepath.Join(dist, "placer_"+version+"_"+runtime.GOARCH+".deb")
	run(t, "dpkg-deb", "--extract", deb, into)
	return deb
}

func TestDeb(t *testing.T) {
	t.Parallel()
	need(t, "man", "systemd-analyze")
	root := t.TempDir()
	deb := unpackDeb(t, root)
	run(t, "dpkg", "--compare-versions", run(t, "dpkg-deb", "--field", deb, "Version"), "lt", "1.2.3")
	for page, want := range map[string]string{"placer-serve": "--etcd-peers", "placerctl": "reserve", "placerctl-node-drain": "placerctl node drain"} {
		r := testproc.Run(t, exec.Command("man", "--warnings", "--nh", "-Tascii", "-l", root+"/usr/share/man/man1/"+page+".1.gz")).Want(0)
		if text := regexp.MustCompile(".\b|\x1b\\[[0-9]*m").ReplaceAllString(r.Stdout, ""); r.Stderr != "" || !strings.Contains(text, want) {
			t.Errorf("%s lacks %q, or has warnings:\n%s%s", page, want, r.Stderr, text)
		}
	}

	for file, name := range map[string]string{"placer.service": "placer.service", "placer@.service": "placer@disk1.service"} {
		units := filepath.Join(root, "lib/systemd/system")
		unit := filepath.Join(units, file)
		write(t, unit, []byte(strings.Replace(string(testproc.Must(os.ReadFile(unit))), "ExecStart=", "ExecStart="+root, 1)))
		verify := exec.Command("systemd-analyze", "verify", filepath.Join(units, name))
		verify.Env = []string{"MANPATH=" + root + "/usr/share/man"}
		// A misspelt setting is only a warning.
		if r := testproc.Run(t, verify).Want(0); strings.Contains(r.Stderr, file) || strings.Contains(r.Stderr, name) {
			t.Error(r.Stderr)
		}
	}
}

// TestThreeBoxes runs the unit's command on the deb's own configuration.
func TestThreeBoxes(t *testing.T) {
	t.Parallel()
	n, secrets := newNetwork(t), makeSecrets(t)
	boxes := []*host{n.addHost("box1"), n.addHost("box2"), n.addHost("box3")}
	unit, config := testproc.Must(os.ReadFile(unpacked+"/systemd/placer.service")), testproc.Must(os.ReadFile(unpacked+"/systemd/placer.yaml"))
	command := strings.Fields(string(regexp.MustCompile(`(?m)^ExecStart=(.*)`).FindSubmatch(unit)[1]))
	var nodes []*testproc.Process
	for _, box := range boxes {
		write(t, box.in("/etc/placer/placer.yaml"), regexp.MustCompile(`(?m)^#(\w)`).ReplaceAll(config, []byte("$1")))
		testproc.Check(t, os.CopyFS(box.in("/etc/placer/secrets"), os.DirFS(secrets+"/node")), os.CopyFS(box.in("/admin"), os.DirFS(secrets+"/admin")))
		nodes = append(nodes, testproc.Spawn(t, box.name, box.command([]string{"PLACER_NAME=" + box.name}, command...)))
	}
	ctl := func(args ...string) testproc.Result {
		env := []string{"PLACER_CREDENTIALS=/admin", "PLACER_ADDR=box1:7400,box2:7400,box3:7400"}
		return testproc.Run(t, boxes[2].command(env, append([]string{"placerctl", "--timeout=90s"}, args...)...))
	}
	awaitAlive(t, 3, ctl)
	ctl("place", "before", "1KB").Want(0)

	// Unlike a killed process, a box that has lost power resets no connection.
	ip(t, boxes[0].namespace, "link set eth0 down")
	nodes[0].Kill()
	ctl("place", "after", "1KB").Want(0)
	ctl("locate", "before", "after").Want(0)
}

func TestFromAGitURL(t *testing.T) {
	t.Parallel()
	origin, home := filepath.Join(t.TempDir(), "placer.git"), t.TempDir()
	// A clone would lack uncommitted changes, and Go cannot fetch from a shallow one.
	run(t, "git", "init", "--quiet", "--bare", origin)
	git := []string{"git", "--git-dir=" + origin, "--work-tree=.", "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"}
	runIn(t, checkout, nil, append(git, "add", "--all")...)
	runIn(t, checkout, nil, append(git, "commit", "--quiet", "--message=the checkout")...)
	commit := run(t, "git", "-C", origin, "rev-parse", "HEAD")
	env := []string{
		"GOPRIVATE=" + module, "GOBIN=" + home, "CGO_ENABLED=0", "GIT_ALLOW_PROTOCOL=file",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + origin + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	}
	runIn(t, home, env, "go", "install", "-ldflags=-s -w", module+"/cmd/placer@"+commit)
	demo(t, home+"/placer")

	node := testproc.NewNode(t, "box")
	node.Start()
	testproc.Check(t, os.CopyFS(home+"/importer", os.DirFS("testdata/importer")))
	runIn(t, home+"/importer", env, "go", "mod", "init", "example.com/importer")
	runIn(t, home+"/importer", env, "go", "get", module+"/client@"+commit)
	wantIn(t, runIn(t, home+"/importer", env, "go", "run", ".", node.Addr), "[box]")
	node.Ctl("", "locate", "imported").Want(0)
}

// TestImage pulls nothing. The Dockerfile's Go image is stood in for by an
// almost empty one, with this machine's /usr, Go and caches mounted in it.
func TestImage(t *testing.T) {
	t.Parallel()
	need(t, "root", "buildah")
	dir := t.TempDir()
	buildah := func(args ...string) string {
		t.Helper()
		return runIn(t, checkout, []string{"BUILDAH_ISOLATION=chroot"},
			append([]string{"buildah", "--storage-driver=vfs", "--root=" + dir + "/root", "--runroot=" + dir + "/run"}, args...)...)
	}
	base := buildah("from", "scratch")
	tree := buildah("mount", base)
	write(t, tree+"/etc/ssl/certs/ca-certificates.crt", nil)
	testproc.Check(t, os.Mkdir(tree+"/tmp", 0o755))
	for _, name := range []string{"bin", "lib", "lib64"} {
		testproc.Check(t, os.Symlink("usr/"+name, filepath.Join(tree, name)))
	}
	run(t, "go", "mod", "download")
	paths := strings.Split(run(t, "go", "env", "GOROOT", "GOMODCACHE", "GOCACHE"), "\n")
	buildah("config", "--env=PATH=/usr/bin:"+paths[0]+"/bin", "--env=GOMODCACHE="+paths[1], "--env=GOCACHE="+paths[2], "--env=GOPROXY=off", base)
	buildah("commit", base, "localhost/go")

	buildah("build", "--pull-never", "--tag=localhost/placer", "--build-arg=GO_IMAGE=localhost/go", "--build-arg=VERSION=v"+version, "--build-arg="+goFlags,
		"--volume=/usr:/usr:ro", "--volume="+paths[0]+":"+paths[0]+":ro", "--volume="+paths[1]+":"+paths[1], "--volume="+paths[2]+":"+paths[2], ".")
	image := buildah("from", "--pull-never", "localhost/placer")
	wantIn(t, buildah("inspect", "--format={{.OCIv1.Config.User}}", image), "65532")
	wantIn(t, buildah("run", image, "--", "placerctl", "version"), "v"+version)
	buildah("run", image, "--", "placer", "demo")
}
