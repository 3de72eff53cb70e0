//go:build unix && long

package chart_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

// render takes values as YAML, since --set would read the braces and commas of a URL.
func render(t *testing.T, values string) testproc.Result {
	t.Helper()
	file := filepath.Join(t.TempDir(), "values.yaml")
	testproc.Check(t, os.WriteFile(file, []byte("{"+values+"}"), 0o600))
	return helm(t, "template", "placer", chart, "--set=security.existingSecret=s", "--values", file)
}

const (
	ownEtcd      = `etcd: {endpoints: ["http://e:1"]}, `
	sharedVolume = `extraVolumes: [{name: v, persistentVolumeClaim: {claimName: c}}], `
)

func TestEachPodGetsItsStore(t *testing.T) {
	t.Parallel()
	for values, wants := range map[string][]string{
		`store: {url: "s3://b/{pod}/?endpoint=https://s3&region=r", path: "{key:0:2}/{key}", credentialsSecret: keys}`: {
			`store: "s3://b/placer-0/?endpoint=https://s3&region=r"`, `store: "s3://b/placer-2/?`, `store-path: "{key:0:2}/{key}"`,
			"store-credentials: /etc/placer/store-credentials/credentials",
			"{name: store-credentials, mountPath: /etc/placer/store-credentials, readOnly: true}",
			`{name: store-credentials, secret: {secretName: "keys",`,
		},
		ownEtcd + `store: {url: "http://dav-{ordinal}/"}`: {
			"store: \"http://dav-0/\"\n  placer-1.yaml:", "--config=/etc/placer/config/$(POD_NAME).yaml",
		},
		`store: {url: "file:///srv/my%20store/", volume: {size: 5Gi, storageClass: big}}`: {
			`{name: store, mountPath: "/srv/my store"}`, `storageClassName: "big"`, "storage: 5Gi",
		},
		`store: {url: "http://127.0.0.1:8080/", volume: {size: 5Gi}}`:                                                           {`store: "http://127.0.0.1:8080/"`, "storage: 5Gi"},
		`store: {url: "s3://b?region=r&endpoint=http://localhost:9000"}`:                                                        {`store: "s3://b?`},
		`store: {url: "s3://b?endpoint=http://s3-{ordinal}:9000"}`:                                                              {"http://s3-2:9000"},
		ownEtcd + `replicaCount: 1, config: {replicas: 1}, store: {url: "http://dav/"}`:                                         {`store: "http://dav/"`},
		sharedVolume + `extraVolumeMounts: [{name: v, mountPath: /srv}], store: {url: "file:///srv/{pod}"}`:                     {`store: "file:///srv/placer-1"`},
		sharedVolume + `extraVolumeMounts: [{name: v, mountPath: /srv, subPathExpr: $(POD_NAME)}], store: {url: "file:///srv"}`: {`store: "file:///srv"`},
		ownEtcd + `store: null`: {"--config=/etc/placer/config/placer.yaml"},
	} {
		rendered := render(t, values).Want(0).Stdout
		for _, want := range wants {
			if !strings.Contains(rendered, want) {
				t.Errorf("with %s, the chart lacks %s:\n%s", values, want, rendered)
			}
		}
	}
}

func TestAStoreThatCannotWorkFailsTheRender(t *testing.T) {
	t.Parallel()
	const same = "the same for every pod"
	for values, why := range map[string]string{
		`store: {url: "http://dav/objects/"}`:                        same,
		`store: {url: "http://localhost.example.com/"}`:              same,
		`store: {url: "s3://localhost/p"}`:                           same,
		`store: {url: "s3://b/p?endpoint=https://s3&region={pod}"}`:  same,
		`store: {url: "https://me:secret@dav/{pod}/"}`:               "no user or password",
		`store: {url: "s3://b/{pod}?endpoint=https://me:secret@s3"}`: "no user or password",
		`store: {url: "s3://b/{name}"}`:                              "no other variable",
		`store: {url: "s3://b/$(POD_NAME)"}`:                         "no other variable",
		`store: {url: "/srv/store"}`:                                 "url",
		`store: {url: "s3://b/{pod}", path: objects}`:                "path",
		`store: {credentialsSecret: keys}`:                           "need store.url",
		`config: {store: "http://dav/"}`:                             "config.store is the chart's",
		`store: {url: "file:///srv/store"}`:                          "no writable volume",
		`store: {url: "file:///var/lib/placer/store"}`:               "a folder of its own",
		`store: {url: "file:///srv/{pod}", volume: {size: 1Gi}}`:     "the same folder in every pod",
		`store: {url: "file:///srv", credentialsSecret: keys}`:       "needs no store.credentialsSecret",

		`store: {url: "s3://b/{pod}"}, mover: {enabled: true, image: m, exec: x}, security: {clientSecrets: {mover: m}}`: "its own mover",
		sharedVolume + `extraVolumeMounts: [{name: v, mountPath: /srv}], store: {url: "file:///srv2"}`:                   "no writable volume",
		sharedVolume + `extraVolumeMounts: [{name: v, mountPath: /srv}], store: {url: "file:///srv/x"}`:                  "all pods share the volume v",
	} {
		render(t, values).Want(1, why)
	}
}

func TestAChangeOfStoreRestartsPods(t *testing.T) {
	t.Parallel()
	checksum := func(values string) string {
		return regexp.MustCompile(`checksum/config: .*`).FindString(render(t, values).Want(0).Stdout)
	}
	const store = `store: {url: "s3://b/{pod}"}`
	if first := checksum(store); first != checksum(store+", replicaCount: 5") || first == checksum(`store: {url: "s3://c/{pod}"}`) {
		t.Errorf("%q must change with store.url, and not with replicaCount", first)
	}
}
