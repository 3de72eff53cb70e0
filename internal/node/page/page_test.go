package page_test

import (
	"context"
	"errors"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/internal/auth"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/page"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// fake serves the page for a cluster that is too large to run.
type fake struct {
	*httptest.Server
	placerv1.UnimplementedPlacerServiceServer
	placerv1.UnimplementedRebalanceServiceServer
	nodes int
	// fixed, if set, is the status in place of those nodes.
	fixed      atomic.Pointer[placerv1.GetStatusResponse]
	away, sick atomic.Bool
	// refusing stands for a proxy whose own session has ended.
	refusing atomic.Bool
}

func startFake(t *testing.T, nodes int) *fake {
	f, mux := &fake{nodes: nodes}, http.NewServeMux()
	config := page.Config{
		Cluster: "large", Node: "store-1", Placer: f, Rebalance: f, ListNamespaces: listMany, Guard: new(auth.Guard), Unready: func() error { return nil },
	}
	for _, route := range page.Routes(config) {
		mux.Handle(route.Pattern, route.Handler)
	}
	f.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if f.refusing.Load() {
			http.Error(w, "the session has ended", http.StatusUnauthorized)
			return
		}
		mux.ServeHTTP(w, r)
	}))
	t.Cleanup(f.Close)
	return f
}

func (f *fake) GetStatus(context.Context, *placerv1.GetStatusRequest) (*placerv1.GetStatusResponse, error) {
	if f.away.Load() {
		return nil, errors.New("etcd is away")
	}
	if s := f.fixed.Load(); s != nil {
		return s, nil
	}
	s := &placerv1.GetStatusResponse{Objects: 40e6, Bytes: 150 << 40, Replicas: 3, Imbalance: 1.6, Severity: "warning", Headline: "Node store-8 is 95% full."}
	s.Conditions = []*placerv1.Condition{{Message: s.GetHeadline(), Next: "Add a node."}}
	for i := range f.nodes {
		s.Nodes = append(s.Nodes, &placerv1.Node{
			Name: fmt.Sprint("store-", i+1), Zone: fmt.Sprint("rack-", i%4+1), State: "active", Alive: i != 13,
			Capacity: 8 << 40, Bytes: uint64(4500+i*37%200) << 30, Objects: 1.2e6,
		})
	}
	s.Nodes[7].ForeignBytes, s.Nodes[20].State = 3200<<30, "draining"
	s.Nodes[2].DiskFull = true
	if f.sick.Load() {
		s.Nodes[0].Health, s.Nodes[0].HealthReason = "sick", "its disk is <u>slow</u>"
	}
	return s, nil
}

func (f *fake) GetProgress(context.Context, *placerv1.GetProgressRequest) (*placerv1.GetProgressResponse, error) {
	return &placerv1.GetProgressResponse{
		Objects: 1000, Bytes: 1 << 30, MoverConnected: true, Failing: 1,
		FailingTasks: []*placerv1.FailingTask{{Task: &placerv1.Task{Key: "<u>key</u>", Node: "store-8"}, Cause: "<u>no space</u>"}},
		Blockers:     []*placerv1.Blocker{{Message: "node <u>store-14</u> does not answer"}},
	}, nil
}

func get(t *testing.T, url, token string) (response *http.Response, text string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	if err != nil {
		t.Fatal(err)
	}
	request.SetBasicAuth("anybody", token)
	if response, err = http.DefaultClient.Do(request); err != nil {
		t.Fatal(err)
	}
	body, err := io.ReadAll(response.Body)
	if err := errors.Join(err, response.Body.Close()); err != nil {
		t.Fatal(err)
	}
	return response, string(body)
}

func TestAMoversWordsStayText(t *testing.T) {
	_, body := get(t, startFake(t, 0).URL+"/live/progress", "")
	if strings.Contains(body, "<u>") || strings.Count(body, "&lt;u&gt;") != 3 {
		t.Errorf("want a key, a cause and a blocker, all escaped:\n%s", body)
	}
}

func TestTokensAndBadInput(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	if err := secrets.Create(dir, nil); err != nil {
		t.Fatal(err)
	}
	security := node.Security{Tokens: filepath.Join(dir, secrets.NodeDir, secrets.TokensFile), Keyring: filepath.Join(dir, secrets.NodeDir, secrets.KeyringFile)}
	reader, err1 := secrets.AddToken(security.Tokens, secrets.Grant{Name: "reader", Role: secrets.Read})
	photos, err2 := secrets.AddToken(security.Tokens, secrets.Grant{Name: "photos", Role: secrets.Read, Namespaces: []placement.Namespace{"photos"}})
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	origin := "http://" + testcluster.Start(t, 1, node.Config{Security: security}).Nodes[0].HTTPAddr()
	for _, tc := range []struct {
		path string
		// code and says are for a reader, and limited is the code for a token of one namespace.
		code    int
		says    string
		limited int
	}{
		{"/", 200, "All is well", 200},
		{"/live/status", 200, "node1", 200},
		{"/live/namespaces", 200, "There are none yet", 200},
		{"/assets/page.css", 200, "color-scheme", 200},
		{"/assets/absent", 404, "not found", 404},
		{"/metrics", 200, "placer_ready", 200},
		{"/live/progress", 200, `id="progress"`, 403},
		{"/key?namespace=photos&key=a", 200, "Would get it", 200},
		{"/key?key=a", 200, "not stored", 403},
		{"/key?namespace=&namespace=photos&key=a", 200, "not stored", 403},
		{"/key?namespace=photos", 400, "empty", 400},
		{"/key?namespace=photos&key=%ff", 400, "UTF-8", 400},
		{"/key?namespace=a/b&key=a", 400, `Namespace "a/b"`, 403},
		{"/forecast?add=b&capacity=1TB", 200, "move nothing", 403},
		{"/forecast?add=b&capacity=1TB&class=%00", 400, "class", 403},
		{"/forecast", 400, "Name a node", 403},
		{"/forecast?add=b&capacity=large", 400, "capacity", 403},
		{"/forecast?add=b&capacity=0", 400, "capacity must be", 403},
		{"/forecast?add=node1&capacity=1TB", 400, `There is a node "node1" already`, 403},
		{"/forecast?drain=b", 400, `There is no node "b"`, 403},
		{"/forecast?drain-host=node1", 200, "raining host node1 would", 403},
		{"/forecast?drain-host=b", 400, `There is no host "b"`, 403},
	} {
		response, body := get(t, origin+tc.path, reader)
		if response.StatusCode != tc.code || !strings.Contains(html.UnescapeString(body), tc.says) {
			t.Errorf("%s gives %d, want %d with %q:\n%s", tc.path, response.StatusCode, tc.code, tc.says, body)
		}
		policy := response.Header.Get("Content-Security-Policy")
		if tc.path != "/metrics" && (!strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe")) {
			t.Errorf("%s has the policy %q", tc.path, policy)
		}
		for token, want := range map[string]int{"": http.StatusUnauthorized, photos: tc.limited} {
			if response, _ := get(t, origin+tc.path, token); response.StatusCode != want {
				t.Errorf("%s gives %d to the token %q, want %d", tc.path, response.StatusCode, token, want)
			}
		}
	}
}
