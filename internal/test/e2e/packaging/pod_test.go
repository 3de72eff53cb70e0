//go:build packaging && linux

package packaging

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/placer/placer/internal/test/testproc"
)

// podObject is the part of a Pod that a kubelet needs in order to start placer.
type podObject struct {
	Metadata struct {
		Name                string
		Labels, Annotations map[string]string
	}
	Spec struct {
		Hostname, Subdomain string
		Containers          []container
		Volumes             []struct {
			Name      string
			ConfigMap struct{ Name string }
			Secret    struct{ SecretName string }
		}
	}
}

type container struct {
	Command, Args []string
	Env           []struct {
		Name, Value string
		ValueFrom   struct{ FieldRef struct{ FieldPath string } }
	}
	Ports                                       []port
	VolumeMounts                                []struct{ Name, MountPath string }
	StartupProbe, LivenessProbe, ReadinessProbe probe
}

type port struct {
	Name          string
	ContainerPort int
}

type probe struct {
	HTTPGet struct{ Path, Port, Scheme string }
}

// pod stands in for the kubelet: it runs a Pod's own command, variables and files on a host.
type pod struct {
	*testproc.Process
	k      kubernetes
	host   *host
	name   string
	object podObject
}

func (k kubernetes) newPod(n *network, ordinal int) *pod {
	p := &pod{k: k, name: fmt.Sprint("placer-", ordinal)}
	k.get(&p.object, "pod/"+p.name)
	p.host = n.addHost(strings.Join([]string{p.object.Spec.Hostname, p.object.Spec.Subdomain, k.namespace, "svc.cluster.local"}, "."))
	return p
}

func (p *pod) start() {
	p.k.get(&p.object, "pod/"+p.name)
	p.mount()
	p.Process = p.startContainer(0)
}

func (p *pod) mount() {
	files := p.k.files()
	for _, volume := range p.object.Spec.Volumes {
		for _, c := range p.object.Spec.Containers {
			for _, mount := range c.VolumeMounts {
				for _, source := range []string{"Secret/" + volume.Secret.SecretName, "ConfigMap/" + volume.ConfigMap.Name} {
					if mount.Name != volume.Name || strings.HasSuffix(source, "/") {
						continue
					}
					if files[source] == nil {
						p.k.t.Fatalf("%s mounts %s, which does not exist", p.name, source)
					}
					for name, data := range files[source] {
						write(p.k.t, p.host.in(filepath.Join(mount.MountPath, name)), data)
					}
				}
			}
		}
	}
}

func (p *pod) startContainer(i int) *testproc.Process {
	c := p.object.Spec.Containers[i]
	return testproc.Spawn(p.k.t, p.name, p.command(c, slices.Concat(c.Command, c.Args)))
}

var reference = regexp.MustCompile(`\$\$|\$\(\w+\)`)

func (p *pod) command(c container, args []string) *exec.Cmd {
	fields := map[string]string{"metadata.name": p.name, "status.podIP": p.host.ip, "spec.nodeName": "host-of-" + p.name}
	for kind, pairs := range map[string]map[string]string{"labels": p.object.Metadata.Labels, "annotations": p.object.Metadata.Annotations} {
		for key, value := range pairs {
			fields[fmt.Sprintf("metadata.%s['%s']", kind, key)] = value
		}
	}
	var env []string
	expansions := map[string]string{"$$": "$"}
	for _, variable := range c.Env {
		value := variable.Value + fields[variable.ValueFrom.FieldRef.FieldPath]
		env, expansions["$("+variable.Name+")"] = append(env, variable.Name+"="+value), value
	}
	for i, arg := range args {
		args[i] = reference.ReplaceAllStringFunc(arg, func(name string) string { return expansions[name] })
	}
	return p.host.command(env, args...)
}

// ctl is "kubectl exec POD -- placerctl".
func (p *pod) ctl(args ...string) testproc.Result {
	p.k.t.Helper()
	return testproc.Run(p.k.t, p.command(p.object.Spec.Containers[0], append([]string{"placerctl", "--timeout=90s"}, args...)))
}

// fetch returns the status code of a GET from outside the pod. Like the kubelet, it accepts any certificate.
func (p *pod) fetch(url string, flags ...string) string {
	curl := []string{"netns", "exec", p.host.hub, "curl", "--noproxy", "*", "-sk", "--max-time", "10", "-o", "/dev/null", "-w", "%{http_code}", url}
	return testproc.Run(p.k.t, exec.Command("ip", append(curl, flags...)...)).Stdout
}

func (p *pod) probe(which probe) error {
	ports, get := p.object.Spec.Containers[0].Ports, which.HTTPGet
	number := ports[slices.IndexFunc(ports, func(p port) bool { return p.Name == get.Port })].ContainerPort
	url := fmt.Sprintf("%s://%s:%d%s", strings.ToLower(get.Scheme), p.host.ip, number, get.Path)
	if code := p.fetch(url); code != fmt.Sprint(http.StatusOK) {
		return fmt.Errorf("%s of %s gives %s", url, p.name, code)
	}
	return nil
}

func (p *pod) awaitProbes() {
	p.k.t.Helper()
	c := p.object.Spec.Containers[0]
	for _, which := range []probe{c.StartupProbe, c.LivenessProbe, c.ReadinessProbe} {
		p.Await(func() error { return p.probe(which) })
	}
}

func startPods(pods ...*pod) {
	for _, p := range pods {
		p.start()
	}
	for _, p := range pods {
		p.awaitProbes()
	}
}
