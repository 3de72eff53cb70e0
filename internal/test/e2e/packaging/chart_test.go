//go:build packaging && linux

package packaging

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestChart(t *testing.T) {
	t.Parallel()
	k := startKubernetes(t)
	for name, test := range map[string]func(*testing.T, kubernetes){
		"defaults": testDefaults, "external": testExternalEtcd, "insecure": testInsecure, "store": testStore,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			need(t, "curl")
			test(t, k.newNamespace(t, name))
		})
	}
}

func testDefaults(t *testing.T, k kubernetes) {
	k.deploy()
	installed := k.files()
	n := newNetwork(t)
	pods := []*pod{k.newPod(n, 0), k.newPod(n, 1), k.newPod(n, 2)}
	k.kubectl("label", "pod", "placer-1", "topology.kubernetes.io/zone=north")
	startPods(pods...)
	if zones := awaitAlive(t, 3, pods[0].ctl); zones["placer-1"] != "north" {
		t.Errorf("the zones are %v", zones)
	}
	pods[0].ctl("place", "first", "1KB").Want(0)
	testproc.Run(t, pods[0].host.command(nil, "placerctl", "--tls-ca=/etc/placer/node/ca.crt", "status")).Want(4)

	t.Log("an upgrade adds a pod, and keeps the secrets")
	k.deploy("replicaCount=4")
	upgraded := k.files()
	for _, name := range []string{"Secret/placer-authority", "Secret/placer-node", "Secret/placer-admin"} {
		if len(installed[name]) == 0 || !maps.EqualFunc(installed[name], upgraded[name], bytes.Equal) {
			t.Errorf("the upgrade changed %s", name)
		}
	}
	further := k.newPod(n, 3)
	startPods(further)
	awaitAlive(t, 4, further.ctl)
	further.ctl("place", "second", "1KB").Want(0)

	t.Log("it is scaled down, and the certificates are renewed")
	pods[0].ctl("delete", "--no-drop", "second").Want(0) // moving it would need a mover
	pods[0].ctl("node", "drain", "placer-3").Want(0)
	pods[0].ctl("rebalance", "wait").Want(0)
	pods[0].ctl("node", "remove", "placer-3").Want(0)
	k.deploy("replicaCount=3", "security.renewal=1")
	if further.Terminate() != 0 {
		t.Error("the further pod did not stop cleanly")
	}
	for file, data := range k.files()["Secret/placer-node"] {
		renewed := file == "issued-for" || strings.HasPrefix(file, "tls.") || strings.HasPrefix(file, "etcd.")
		if bytes.Equal(data, installed["Secret/placer-node"][file]) == renewed {
			t.Errorf("%s: want a change: %t", file, renewed)
		}
	}

	t.Log("etcd loses its majority, and the pods return at new addresses")
	pods[1].Kill()
	pods[2].Kill()
	pods[0].ctl("--timeout=3s", "place", "unwritten", "1KB").Want(3)
	c := pods[0].object.Spec.Containers[0]
	testproc.Check(t, pods[0].probe(c.LivenessProbe), pods[0].probe(c.ReadinessProbe))
	pods[1].host.newAddress()
	pods[2].host.newAddress()
	startPods(pods[1:]...)
	awaitAlive(t, 3, pods[2].ctl)
	pods[2].ctl("locate", "first").Want(0)

	t.Log("a pod loses its volume")
	pods[0].Kill()
	pods[0].host.newDisk()
	pods[0].host.newAddress()
	if pods[0].start(); pods[0].Wait() != 2 {
		t.Fatal("a pod with an empty volume was not refused")
	}
	k.kubectl("annotate", "pod", "placer-0", "placer/replace=true")
	startPods(pods[0])
	awaitAlive(t, 3, pods[0].ctl)
	pods[0].ctl("locate", "first").Want(0)
	pods[0].ctl("place", "third", "1KB").Want(0)
}

func testExternalEtcd(t *testing.T, k kubernetes) {
	need(t, "etcd")
	n := newNetwork(t)
	ours, theirs, url := makeSecrets(t), makeSecrets(t, "--host="+hubIP)+"/node/", "https://"+hubIP+":2379"
	testproc.Spawn(t, "etcd", exec.Command("ip", "netns", "exec", n.hub, "etcd", "--data-dir="+filepath.Join(t.TempDir(), "etcd"),
		"--listen-client-urls="+url, "--advertise-client-urls="+url,
		"--client-cert-auth", "--trusted-ca-file="+theirs+"ca.crt", "--cert-file="+theirs+"tls.crt", "--key-file="+theirs+"tls.key"))
	for name, folder := range map[string]string{"our-node": ours + "/node", "our-admin": ours + "/admin", "their-etcd": theirs} {
		k.kubectl("create", "secret", "generic", name, "--from-file="+folder)
	}
	const script = `cat >"$(mktemp)" $$`
	k.deploy("etcd.endpoints={"+url+"}", "etcd.tlsSecret=their-etcd", "etcd.clientCertificate=true", "replicaCount=2", "zones=host", "storePort=9000",
		"security.existingSecret=our-node", "security.clientSecrets.admin=our-admin", "security.clientSecrets.mover=our-admin",
		"config.capacity=1000000000000", "mover.enabled=true", "mover.image=mover", "mover.exec="+script)
	pods := []*pod{k.newPod(n, 0), k.newPod(n, 1)}
	startPods(pods...)
	if zones := awaitAlive(t, 2, pods[0].ctl); zones["placer-1"] != "host-of-placer-1" {
		t.Errorf("the zones are %v", zones)
	}
	wantIn(t, pods[0].ctl("-ojson", "place", "key", "1KB").Want(0).Stdout, `"placed"`, pods[1].host.name+":9000")

	mover := pods[0].object.Spec.Containers[1]
	wantIn(t, strings.Join(pods[0].command(mover, append([]string{}, mover.Args...)).Args, " "), "--exec="+script)
	pods[0].startContainer(1).Await(func() error {
		if r := pods[0].ctl("-ojson", "rebalance", "status"); !strings.Contains(r.Stdout, `"mover_connected":true`) {
			return errors.New(r.Stdout + r.Stderr)
		}
		return nil
	})
}

func testStore(t *testing.T, k kubernetes) {
	k.deploy("store.url=file:///srv/store", `store.path=objects/\{namespace\}/\{key\}`, "store.volume.size=1Gi")
	k.kubectl("get", "pvc/store-placer-0")
	n := newNetwork(t)
	pods := []*pod{k.newPod(n, 0), k.newPod(n, 1), k.newPod(n, 2)}
	for _, p := range pods {
		for _, mount := range p.object.Spec.Containers[0].VolumeMounts {
			if folder := p.host.in(mount.MountPath); mount.Name == "store" {
				testproc.Check(t, os.MkdirAll(folder, 0o755), os.Chown(folder, nonRoot, nonRoot))
			}
		}
	}
	startPods(pods...)
	awaitAlive(t, 3, pods[0].ctl)
	pods[0].ctl("namespace", "create", "photos", "--external").Want(0)
	write(t, pods[0].host.in("/cat.jpg"), []byte("a cat"))
	pods[0].ctl("-n", "photos", "put", "cat.jpg", "/cat.jpg").Want(0)
	wantIn(t, pods[1].ctl("-n", "photos", "get", "cat.jpg").Want(0).Stdout, "a cat")

	const file = "/srv/store/objects/photos/cat.jpg"
	wantIn(t, pods[2].ctl("-n", "photos", "locate", "cat.jpg").Want(0).Stdout, "file://"+file)
	copies := 0
	for _, p := range pods {
		if data, _ := os.ReadFile(p.host.in(file)); string(data) == "a cat" {
			copies++
		}
	}
	if copies != 2 {
		t.Errorf("%d stores have the object, and 2 should", copies)
	}
}

func testInsecure(t *testing.T, k kubernetes) {
	// This accepts any fields. It is not the Prometheus operator's own definition.
	k.kubectl("apply", "-f", "testdata/servicemonitors.yaml")
	k.kubectl("wait", "--for=condition=Established", "--timeout=90s", "-f", "testdata/servicemonitors.yaml")
	k.deploy("security.enabled=false", "serviceMonitor.enabled=true")
	var monitor struct {
		Spec struct {
			Selector  struct{ MatchLabels map[string]string }
			Endpoints []struct{ Port string }
		}
	}
	k.get(&monitor, "servicemonitor/placer")
	var selector []string
	for key, value := range monitor.Spec.Selector.MatchLabels {
		selector = append(selector, key+"="+value)
	}
	query := `-ojsonpath={.items[*].spec.ports[?(@.name=="` + monitor.Spec.Endpoints[0].Port + `")].port}`
	if ports := k.kubectl("get", "services", "--selector="+strings.Join(selector, ","), query); ports != "7402" {
		t.Errorf("the ServiceMonitor selects the ports %q", ports)
	}

	n := newNetwork(t)
	pods := []*pod{k.newPod(n, 0), k.newPod(n, 1), k.newPod(n, 2)}
	startPods(pods...)
	awaitAlive(t, 3, pods[0].ctl)
	pods[0].ctl("place", "key", "1KB").Want(0)
}
