package cluster

import "testing"

func TestSharesStore(t *testing.T) {
	for _, c := range []struct {
		hostA, addrA, hostB, addrB string
		want                       bool
	}{
		{"a", "store:9000", "b", "store:9000", true},
		{"a", "HTTP://Store.:9000/", "b", "store:9000", true},
		{"a", "http://store/dav/", "b", "http://user@store:80//dav", true},
		{"a", "https://store", "b", "store", true},
		{"a", "http://[2001:DB8:0::1]:9000", "b", "[2001:db8::1]:9000", true},
		{"a", "localhost:9000", "a", "http://127.0.0.1:9000", true},
		{"a", "[::1]:9000", "A", ":9000", true},
		{"a", "localhost:9000", "b", "a:9000", true},
		{"a", "127.0.0.2:9000", "a", "127.0.0.2:9000", true},
		{"a", "/srv/store/", "a", "file:///srv/store", true},
		{"a", "store:/srv/x/", "b", "STORE:/srv/x", true},
		{"a", "store:srv", "b", "store:srv/", true},
		{"a", "s3://bucket?region=r&endpoint=e", "b", "s3://bucket/?endpoint=e&region=r", true},

		{"a", "", "a", "", false},
		{"a", "localhost:9000", "b", "localhost:9000", false},
		{"a", "127.0.0.2:9000", "b", "127.0.0.2:9000", false},
		{"a", "127.0.0.2:9000", "a", "127.0.0.3:9000", false},
		{"a", "/srv/store", "b", "/srv/store", false},
		{"a", "/srv/Store", "a", "/srv/store", false},
		{"a", "store:9000", "a", "store:9001", false},
		{"a", "http://store/1", "a", "http://store/2", false},
		{"a", "s3://bucket?endpoint=e", "b", "s3://bucket?endpoint=f", false},
	} {
		a := &Member{Host: c.hostA, Addr: "127.0.0.1:7400", StoreAddr: c.addrA}
		b := &Member{Host: c.hostB, Addr: "127.0.0.1:7410", StoreAddr: c.addrB}
		if a.SharesStore(b) != c.want || b.SharesStore(a) != c.want {
			t.Errorf("%q on %s and %q on %s: sharing is %t, want %t", c.addrA, c.hostA, c.addrB, c.hostB, !c.want, c.want)
		}
	}
}

func TestSharesStoreGoesByAddressUntilHostsAreDeclared(t *testing.T) {
	old := &Member{Addr: "10.0.0.1:7400", StoreAddr: "localhost:9000"}
	if !old.SharesStore(&Member{Host: "a", Addr: "10.0.0.1:7410", StoreAddr: "10.0.0.1:9000"}) {
		t.Error("one port of one machine counts as two stores")
	}
	if old.SharesStore(&Member{Addr: "10.0.0.2:7400", StoreAddr: "localhost:9000"}) {
		t.Error("the same port of two machines counts as one store")
	}
}
