//go:build unix && long

package page_test

import (
	"slices"
	"testing"

	"github.com/placer/placer/internal/test/estate"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func TestHostsWithManyDisks(t *testing.T) {
	t.Parallel()
	b, f := startBrowser(t), startFake(t, 0)
	f.fixed.Store(estate.Status())
	b.open(f.URL)
	b.await(`["h3", ".host", ".tile", ".tile.bad", ".tile.warning", ".tile.muted"].map((s) => document.querySelectorAll(s).length) + "."`, "3,24,288,13,1,12.")
	b.await(`[...document.querySelectorAll(".troubles li")].map((e) => e.innerText.replace(/\s+/g, " ")).join("|") + "|"`,
		"down box7 all 12 nodes|not answering box11-disk12 rack2|sick box2-disk5 rack1 Its disk is slow.|draining box20 all 12 nodes|")
	b.awaitText("#details", "Node box20-disk1 is draining.")
	b.awaitText("#nodes h2", "ssd 44 nodes")
	b.await(`document.querySelector("#nodes").offsetHeight < 700 && document.querySelector(".troubles").getBoundingClientRect().bottom < innerHeight`, "true")
	b.screenshot("estate")
	b.wantFitsPhone("estate")

	// A host that the reader has opened stays open through an update.
	b.await(`document.querySelector("[data-host=box2] summary").click(); "clicked"`, "clicked")
	b.awaitText("[data-host=box2]", "box2-disk5 hdd sick")
	b.screenshot("estate-open")
	s := estate.Status()
	s.Nodes[12].Class = markupZone
	f.fixed.Store(s)
	b.awaitText("[data-host=box2]", "box2-disk1 "+markupZone)
	b.await(`document.querySelectorAll("[open]").length + " open"`, "1 open")
	b.await(`document.querySelector("[data-host=box2] summary").click(); "clicked"`, "clicked")

	// Without --zone, the hosts share one card.
	s = estate.Status()
	for _, n := range s.Nodes {
		n.Zone = n.Host
	}
	f.fixed.Store(s)
	b.awaitText("h3", "Each host in its own zone")
	b.await(`document.querySelector("#nodes").offsetHeight < 700`, "true")
	b.screenshot("estate-no-zones")

	// A small cluster shows every node, under its host.
	s = estate.Status()
	s.Nodes = slices.DeleteFunc(s.Nodes, func(n *placerv1.Node) bool {
		return !slices.Contains([]string{"box2-disk5", "box2-disk11", "box9-disk1"}, n.Name)
	})
	f.fixed.Store(s)
	b.await(`[...document.querySelectorAll("#nodes :is(h3, h4, .who)")].map((e) => e.innerText).join("|")`,
		"rack1|box2|box2-disk5 hdd sick|box2-disk11 ssd|rack2|box9-disk1 box9 hdd")
	b.screenshot("three")
	b.wantClean(f.URL)
}
