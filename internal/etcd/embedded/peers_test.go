package embedded

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
)

func TestParsePeers(t *testing.T) {
	peers, err := ParsePeers([]string{" a = Box1.example:2380", "b=[fd00::2]:2380", "c=10.0.0.3:02380"})
	if got := (Config{Member: &Membership{Peers: peers}}).listed().String(); err != nil ||
		got != "a=http://box1.example:2380,b=http://[fd00::2]:2380,c=http://10.0.0.3:2380" {
		t.Errorf("got %s, %v", got, err)
	}
	for third, want := range map[string]string{
		"c": "is not NAME=HOST:PORT", "=c:1": "is not", "c=c": "is not", "c=:1": "is not", "c=c:0": "is not", "c=c:65536": "is not",
		"c=http://c:1": "is not", "c&d=c:1": "is not", "c=0.0.0.0:1": "the other members reach",
		"a=c:1": "repeats", "c=A:1": "repeats", "c=localhost:1": "on loopback", "c=c:1,d=d:1": "not 4",
	} {
		if _, err := ParsePeers(strings.Split("a=a:1,b=b:1,"+third, ",")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", third, err, want)
		}
	}
}

func memberC(t *testing.T) Config {
	peers := []Peer{{"a", "a", "1"}, {"b", "b", "1"}, {"c", "c", "1"}}
	return Config{Dir: t.TempDir(), Member: &Membership{Self: peers[2], Peers: peers}}
}

func TestAnEmptyMemberDecides(t *testing.T) {
	c := memberC(t)
	member := func(name, host string, clientURLs ...string) *membership.Member {
		return &membership.Member{
			RaftAttributes: membership.RaftAttributes{PeerURLs: []string{"http://" + host + ":1"}},
			Attributes:     membership.Attributes{Name: name, ClientURLs: clientURLs},
		}
	}
	running := func(own ...*membership.Member) answer {
		return answer{stored: append(own, member("a", "a", "ran"), member("b", "b", "ran"))}
	}
	var (
		empty, silent  = answer{listed: c.listed()}, answer{err: errors.New("refused")}
		neverRan, ran  = running(member("c", "c")), running(member("c", "c", "ran"))
		removed, added = running(), running(member("", "c"))
	)
	const waits, refuses entry = -1, -2
	for name, test := range map[string]struct {
		a, b               answer
		plain, withReplace entry
	}{
		"all are empty":            {empty, empty, founding, founding},
		"one may have the data":    {empty, silent, waits, waits},
		"it is the last to start":  {neverRan, neverRan, founding, founding},
		"one may have seen it run": {neverRan, silent, waits, waits},
		"one is behind":            {ran, neverRan, refuses, replacing},
		"it ran":                   {silent, ran, refuses, replacing},
		"a crash after the remove": {removed, removed, refuses, replacing},
		"a crash after the add":    {added, added, invited, invited},
		"one has missed the add":   {ran, added, refuses, replacing},
		"it has a new address":     {running(member("c", "old", "ran")), silent, refuses, replacing},
		"it is another cluster":    {running(member("d", "d", "ran")), silent, refuses, refuses},
	} {
		for replace, want := range map[bool]entry{false: test.plain, true: test.withReplace} {
			c.Member.Replace = replace
			got, _, err := c.decide(map[string]answer{"a": test.a, "b": test.b})
			if errors.As(err, new(notYet)) {
				got = waits
			} else if err != nil {
				got = refuses
			}
			if got != want {
				t.Errorf("%s, replace=%t: got %d (%v), want %d", name, replace, got, err, want)
			}
		}
	}
}

func TestSeatFormat(t *testing.T) {
	const version1 = `{"format":1,"name":"c","url":"http://c:1"}`
	c := memberC(t)
	path, wal := filepath.Join(c.Dir, memberFileName), filepath.Join(c.Dir, "member", "wal")
	err := c.checkMemberFile()
	if written, _ := os.ReadFile(path); err != nil || string(written) != version1 {
		t.Fatalf("wrote %s, %v", written, err)
	}
	if err := errors.Join(os.MkdirAll(wal, 0o700), os.WriteFile(filepath.Join(wal, "0.wal"), nil, 0o600), c.checkMemberFile()); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(os.WriteFile(path, []byte(`{"format":2}`), 0o600), c.checkMemberFile()); err == nil || !strings.Contains(err.Error(), "format version 2") {
		t.Errorf("a newer format gives %v", err)
	}
}
