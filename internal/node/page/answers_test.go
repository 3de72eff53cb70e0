//go:build unix

package page_test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/files"
	"github.com/placer/placer/internal/host"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/placement"
)

// press clicks a button, and waits for the page that the node answers with.
func (b *browser) press(selector string) {
	b.t.Helper()
	b.await(fmt.Sprintf(`window.old = true; document.querySelector(%q).click(); "pressed"`, selector), "pressed")
	b.await(`document.readyState + " " + window.old`, "complete undefined")
}

func TestAnswersAreTrueAndFresh(t *testing.T) {
	t.Parallel()
	b := startBrowser(t)
	c := testcluster.Start(t, 1, node.Config{Partitions: 4, Settings: map[string]string{"replicas": "1"}})
	leaver, cl, ctx := c.Join(node.Config{}), c.Client(c.Nodes[0].Addr()), t.Context()
	origin := "http://" + c.Nodes[0].HTTPAddr()

	b.open(origin)
	b.keys("/", markupKey, "Enter")
	b.awaitText(".root", "not stored")
	_, err1 := cl.Import(ctx, "photos", []client.Holding{{Key: markupKey, Size: 1 << 20, Nodes: []string{"node2"}}}, client.ImportOptions{})
	_, err2 := files.New(cl, files.DefaultNamespace).Put(ctx, markupKey, io.LimitReader(rand.NewChaCha8([32]byte{}), 3<<20), nil)
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	b.press("#find button")
	b.awaitText(".root", markupKey+"\n\nstored A file of 3.0 MiB in ")
	b.await(`[...document.querySelectorAll("#find .changes .name")].map((e) => e.textContent).join()`, "node1,node2")
	b.awaitText(".hint", "Namespace photos has this key.")
	b.wantClean(origin)
	b.screenshot("file")
	b.wantFitsPhone("file")

	// On a phone the answer is far down the page, which must scroll to it.
	b.screen(360, "light")
	b.press(".hint a")
	b.await(`scrollY > 0 && document.querySelector(".root").getBoundingClientRect().bottom < innerHeight`, "true")
	b.screen(1280, "light")
	b.awaitText(".root", markupKey+"\n\nstored 1.0 MiB")
	b.awaitText(".chosen", "node2 unconfirmed")
	if err := leaver.Close(); err != nil {
		t.Fatal(err)
	}
	b.awaitText(".node.bad", "node2 not answering")
	b.press("#find button")
	b.awaitText(".root .badge.bad", "cannot be read now")
	b.awaitText(".root", "No live node has a copy: node2 is not answering.")
	b.await(`document.querySelectorAll("#find .good").length + " green"`, "0 green")
	b.screenshot("unreadable")
	b.open(origin + "/key?key=" + url.QueryEscape(markupKey))
	b.awaitText(".root .badge.bad", "cannot be read now")
	b.awaitText(".root", "bring back node2")
	b.screenshot("unreadable-file")
	b.wantClean(origin)
}

func TestAForecastLeadsWithItsBlockerAndShowsForeignBytes(t *testing.T) {
	t.Parallel()
	b := startBrowser(t)
	c := testcluster.Start(t, 2, node.Config{Partitions: 4, Settings: map[string]string{"replicas": "2"}})
	objects, watched := make([]client.Object, 100), t.TempDir()
	for i := range objects {
		objects[i] = client.Object{Key: fmt.Sprint("key", i), Size: 1 << 10}
	}
	_, err1 := c.Client().Place(t.Context(), "", objects)
	space, err2 := host.SpaceOf(watched)
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	b.open("http://" + c.Nodes[0].HTTPAddr())
	b.await(`document.querySelector("[name=drain]").value = "node2"`, "node2")
	b.press(`[aria-label="Drain a node"] button`)
	b.awaitText(".outcome > :first-child", `Blocked 100 objects cannot leave node "node2"`)
	b.awaitText(".outcome", "Apart from that, draining node2 would move nothing")
	b.screenshot("blocked")

	// Whatever of its capacity is not free on the disk is foreign.
	c.Join(node.Config{WatchPath: watched, Capacity: space.Free / 3 * 10})
	b.awaitText("#nodes", " foreign")
	b.press(`[aria-label="Drain a node"] button`)
	b.awaitText(".outcome > :first-child", "Draining node2 would take 100 copies")
	b.await(`/node3\s+[5-8]\d\.\d% → [5-8]\d\.\d%/.test(document.querySelector(".changes").innerText)`, "true")
	b.await(`{
		const [now, before] = [document.querySelector("#figures").innerText.match(/Imbalance\s+([\d.]+)/), document.querySelector(".outcome").innerText.match(/from ([\d.]+)/)];
		Math.abs(now[1] / before[1] - 1) < 0.01;
	}`, "true")
	b.screenshot("foreign")
	b.wantFitsPhone("foreign")
}

func TestALimitedTokenGetsThePageAndARestoredOneResumes(t *testing.T) {
	t.Parallel()
	b, dir := startBrowser(t), t.TempDir()
	if err := secrets.Create(dir, nil); err != nil {
		t.Fatal(err)
	}
	security := node.Security{Tokens: filepath.Join(dir, secrets.NodeDir, secrets.TokensFile), Keyring: filepath.Join(dir, secrets.NodeDir, secrets.KeyringFile)}
	without, err1 := os.ReadFile(security.Tokens)
	token, err2 := secrets.AddToken(security.Tokens, secrets.Grant{Name: "viewer", Role: secrets.Read, Namespaces: []placement.Namespace{"photos"}})
	with, err3 := os.ReadFile(security.Tokens)
	if err := errors.Join(err1, err2, err3); err != nil {
		t.Fatal(err)
	}
	addr := testcluster.Start(t, 1, node.Config{Partitions: 4, Security: security}).Nodes[0].HTTPAddr()
	b.open("http://anybody:" + token + "@" + addr)
	b.awaitText("#updated", "Updated")
	b.open("http://" + addr + "/")
	b.keys("/", "a", "Enter")
	b.awaitText(".root", "Namespace photos has no such key")
	b.open("http://" + addr + "/forecast?drain=node1")
	b.awaitText("#what-if .error", `Token "viewer" is limited to some namespaces`)
	b.open("http://" + addr + "/key?key=a")
	b.awaitText("#find .error", `Token "viewer" is not for namespace "default"`)
	b.awaitText("#find", "Your token is for photos.")
	b.awaitText("#progress", "your token is limited")
	b.awaitText("#nodes", "node1")
	b.screenshot("limited")

	if err := os.WriteFile(security.Tokens, without, 0o600); err != nil {
		t.Fatal(err)
	}
	b.awaitText("h1", "Not allowed: this node does not know the token.")
	b.awaitText("#details", "Reload the page")
	if err := os.WriteFile(security.Tokens, with, 0o600); err != nil {
		t.Fatal(err)
	}
	b.await(`"class " + document.body.className + "."`, "class .")
	b.await(`document.querySelector("h1").innerText.includes("Not allowed")`, "false")
}

func TestUpdatesOutlastASelectionAndA401(t *testing.T) {
	t.Parallel()
	b, f := startBrowser(t), startFake(t, 24)
	b.open(f.URL)
	b.await(`getSelection().selectAllChildren(document.querySelector("#nodes .name")); getSelection() + "."`, "store-1.")
	f.sick.Store(true)
	b.awaitText("#nodes .node.warning:has(.ailment)", "store-1 sick")
	b.awaitText("#nodes .ailment", "Its disk is <u>slow</u>.")
	b.await(`getSelection() + "."`, "store-1.")
	b.awaitText("#nodes", "store-3 disk full")
	b.screenshot("sick")

	f.refusing.Store(true)
	b.awaitText("h1", "Not allowed: the session has ended.")
	f.sick.Store(false)
	f.refusing.Store(false)
	b.await(`document.querySelectorAll(".ailment").length + " sick, class " + document.body.className + "."`, "0 sick, class .")
	b.wantClean(f.URL)
}
