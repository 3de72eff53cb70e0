//go:build packaging && linux

package packaging

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
)

// kubernetes is a real API server and StatefulSet controller, seen from one
// namespace. With no scheduler and no kubelet, its pods stay pending.
type kubernetes struct {
	t                 *testing.T
	config, namespace string
}

func startKubernetes(t *testing.T) kubernetes {
	need(t, "helm", "kubectl", "kube-apiserver", "kube-controller-manager")
	etcd := testproc.NewEtcd(t)
	etcd.Start()
	secrets, addr := makeSecrets(t), testproc.FreeAddr(t)
	host, port, _ := net.SplitHostPort(addr)
	server := testproc.Spawn(t, "kube-apiserver", exec.Command("kube-apiserver",
		"--etcd-servers="+etcd.URL(), "--bind-address="+host, "--advertise-address="+host, "--secure-port="+port,
		"--endpoint-reconciler-type=none", "--service-cluster-ip-range=10.96.0.0/24", "--disable-admission-plugins=ServiceAccount",
		"--tls-cert-file="+secrets+"/node/tls.crt", "--tls-private-key-file="+secrets+"/node/tls.key", "--client-ca-file="+secrets+"/node/ca.crt",
		"--service-account-issuer=test", "--service-account-key-file="+secrets+"/node/tls.crt", "--service-account-signing-key-file="+secrets+"/node/tls.key"))

	k := kubernetes{t: t, config: filepath.Join(secrets, "kubeconfig"), namespace: "default"}
	write(t, k.config, fmt.Appendf(nil, `apiVersion: v1
kind: Config
clusters: [{name: test, cluster: {server: "https://%s", certificate-authority: admin/ca.crt}}]
users: [{name: test, user: {client-certificate: admin/tls.crt, client-key: admin/tls.key}}]
contexts: [{name: test, context: {cluster: test, user: test}}]
current-context: test
`, addr))
	server.Await(func() error {
		if r := k.run("kubectl", "get", "--raw=/readyz"); r.Code != 0 {
			return errors.New(r.Stderr)
		}
		return nil
	})
	testproc.Spawn(t, "kube-controller-manager", exec.Command("kube-controller-manager",
		"--kubeconfig="+k.config, "--controllers=statefulset-controller", "--leader-elect=false", "--secure-port=0"))
	return k
}

// newNamespace admits only pods that meet the strictest of Kubernetes' security standards.
func (k kubernetes) newNamespace(t *testing.T, name string) kubernetes {
	k.t, k.namespace = t, name
	k.kubectl("create", "namespace", name)
	k.kubectl("label", "namespace", name, "pod-security.kubernetes.io/enforce=restricted")
	return k
}

func (k kubernetes) run(program string, args ...string) testproc.Result {
	k.t.Helper()
	cmd := exec.Command(program, append([]string{"--kubeconfig=" + k.config, "--namespace=" + k.namespace}, args...)...)
	cmd.Env = []string{"HOME=" + filepath.Dir(k.config)} // for their caches
	return testproc.Run(k.t, cmd)
}

func (k kubernetes) kubectl(args ...string) string {
	k.t.Helper()
	return k.run("kubectl", args...).Want(0).Stdout
}

// deploy installs or upgrades the release "placer".
func (k kubernetes) deploy(values ...string) {
	k.t.Helper()
	k.run("helm", "upgrade", "--install", "placer", filepath.Join(checkout, "deploy/helm"), "--set="+strings.Join(values, ",")).Want(0)
}

// get waits for an object.
func (k kubernetes) get(into any, name string) {
	k.t.Helper()
	await.Until(k.t, func() error {
		r := k.run("kubectl", "get", "-ojson", name)
		if r.Code != 0 {
			return errors.New(r.Stderr + k.kubectl("get", "events"))
		}
		return json.Unmarshal([]byte(r.Stdout), into)
	})
}

// files returns the content of each Secret and ConfigMap, by KIND/NAME.
func (k kubernetes) files() map[string]map[string][]byte {
	k.t.Helper()
	var list struct {
		Items []struct {
			Kind     string
			Metadata struct{ Name string }
			Data     map[string]string
		}
	}
	k.get(&list, "secrets,configmaps")
	all := map[string]map[string][]byte{}
	for _, item := range list.Items {
		files := map[string][]byte{}
		for name, text := range item.Data {
			if files[name] = []byte(text); item.Kind == "Secret" {
				files[name] = testproc.Must(base64.StdEncoding.DecodeString(text))
			}
		}
		all[item.Kind+"/"+item.Metadata.Name] = files
	}
	return all
}
