//go:build unix

package page_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
)

const (
	markupNode = `<img src=x onerror=alert(1)>`
	markupZone = `"><u>zone</u>`
	markupKey  = `"></code><script>alert(1)</script>&amp;+%20#?.jpg`
)

// wantClean checks what must hold of every state of the page.
func (b *browser) wantClean(origin string) {
	b.t.Helper()
	b.await(`"injected " + document.querySelectorAll("main img, main script, main u").length + "."`, "injected 0.")
	for _, url := range b.requests {
		if !strings.HasPrefix(url, origin+"/") && !strings.HasPrefix(url, "data:") {
			b.t.Errorf("the page asked for %s", url)
		}
	}
	if len(b.requests) == 0 || len(b.complaints) > 0 {
		b.t.Errorf("after %d requests, Chromium complains: %q", len(b.requests), b.complaints)
	}
}

// wantFitsPhone also checks the dark colours.
func (b *browser) wantFitsPhone(name string) {
	b.t.Helper()
	b.screen(360, "dark")
	b.await(`"width " + document.documentElement.scrollWidth + "."`, "width 360.")
	b.await(`getComputedStyle(document.body).backgroundColor.match(/\d+/g).every((channel) => channel < 40)`, "true")
	b.screenshot(name + "-phone")
	b.screen(1280, "light")
}

func TestARealClusterByKeyboard(t *testing.T) {
	t.Parallel()
	b := startBrowser(t)
	settings := map[string]string{"replicas": "2"}
	c := testcluster.Start(t, 1, node.Config{Zone: "east", Settings: settings})
	c.Join(node.Config{Name: markupNode, Zone: markupZone})
	leaver := c.Join(node.Config{Zone: "east"})
	origin := "http://" + c.Nodes[0].HTTPAddr()
	b.open(origin)
	b.awaitText("h1", "nothing is stored yet")
	b.awaitText("#nodes", markupNode)
	b.awaitText("#nodes", markupZone)
	b.awaitText("#progress", "Settled")

	// An update arrives while somebody types, and leaves them be.
	b.keys("/", markupKey)
	objects := []client.Object{{Key: markupKey, Size: 5 << 20}}
	for i := range 1233 {
		objects = append(objects, client.Object{Key: fmt.Sprint("key", i), Size: 300 << 20})
	}
	placed, err := c.Client().Place(t.Context(), "default", objects)
	if err != nil {
		t.Fatal(err)
	}
	b.awaitText("#figures", "1,234")
	b.awaitText("h1", "the loss of any one zone")
	b.keys("Enter")
	b.awaitText(".root", markupKey+"\n\nstored 5.0 MiB")
	slices.Sort(placed[0].Nodes)
	b.await(`JSON.stringify([...document.querySelectorAll(".chosen .name")].map((e) => e.textContent).sort())`, `["`+strings.Join(placed[0].Nodes, `","`)+`"]`)
	b.awaitText(".passed .reason", "zone east has its copy on node")
	b.wantClean(origin)
	b.screenshot("markup")
	b.wantFitsPhone("markup")

	b.keys("/", "Tab", "Tab", "Tab", "new"+markupNode, "Tab", "1TiB", "Tab", markupZone, "Enter")
	b.awaitText(".outcome", "Adding new"+markupNode+" (1.0 TiB) would take ")
	b.awaitText(".changes", "+18") // half of the zone's 361 GiB
	b.wantClean(origin)
	b.keys("Tab", "Tab", "Tab", "Tab", "Tab", "Tab", "node3", "Enter") // from the top of the card
	b.awaitText(".outcome", "Draining node3 would take ")
	b.awaitText(".changes", "→ 0.0%")

	if err := leaver.Close(); err != nil {
		t.Fatal(err)
	}
	b.awaitText("h1", "Node node3 is not answering, and every object still has a live copy.")
	b.awaitText(".node.bad", "node3 not answering")
	b.screenshot("warning")
	if err := c.Nodes[0].Close(); err != nil {
		t.Fatal(err)
	}
	b.awaitText("h1", "This node does not answer.")
	b.await("document.body.className", "stale")
	b.wantClean(origin)
}

func TestAHundredNodesAnOutageAndAHiddenTab(t *testing.T) {
	t.Parallel()
	b := startBrowser(t)
	f := startFake(t, 100)
	f.away.Store(true)
	b.open(f.URL)
	b.awaitText("h1", "The cluster is unavailable.")
	b.awaitText("#details", "etcd is away")
	b.screenshot("unavailable")

	f.away.Store(false)
	b.await(`document.querySelectorAll(".node").length + " in " + document.querySelectorAll("h3").length`, "100 in 4")
	b.await(`document.querySelector("#nodes").offsetHeight < 1500`, "true")
	b.await(`"class " + document.body.className + "."`, "class .")
	b.screen(1280, "dark")
	b.screenshot("hundred")
	b.wantFitsPhone("hundred")

	// Another tab hides this one, which then comes to wait on nothing but its visibility.
	b.await(`{
		window.waiting = 0;
		const listen = document.addEventListener.bind(document);
		document.addEventListener = (type, ...rest) => { window.waiting += type === "visibilitychange"; listen(type, ...rest); };
		"ready";
	}`, "ready")
	var other struct{ TargetID string }
	b.call("Target.createTarget", params{"url": "about:blank"}, &other)
	b.await("document.visibilityState", "hidden")
	b.await(`window.waiting + " loops wait"`, "3 loops wait")
	f.away.Store(true)
	b.call("Page.bringToFront", nil, nil)
	b.awaitText("h1", "The cluster is unavailable.")
	b.await(`document.body.className + " " + document.querySelectorAll(".node").length`, "stale 100")
	b.wantClean(f.URL)
}
