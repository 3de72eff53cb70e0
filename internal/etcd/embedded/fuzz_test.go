package embedded

import (
	"slices"
	"strings"
	"testing"
)

func FuzzPeers(f *testing.F) {
	for _, list := range []string{"a=one:1,b=two:2,c=[2001:db8::1]:3", "a=localhost:1, b=127.0.0.1:2,c=[::1]:03", "a=one:1,a=one:1", "a"} {
		f.Add(list)
	}
	f.Fuzz(func(t *testing.T, list string) {
		peers, err := ParsePeers(strings.Split(list, ","))
		if err != nil {
			return
		}
		var written []string
		for _, p := range peers {
			written = append(written, p.Name+"="+p.Addr())
		}
		if again, err := ParsePeers(written); err != nil || !slices.Equal(again, peers) {
			t.Fatalf("%v reads back as %v, %v", peers, again, err)
		}
	})
}
