package secrets

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

func FuzzTokensFile(f *testing.F) {
	fixture, err := os.ReadFile("testdata/tokens-v1.yaml")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(fixture)
	entry := "format: 1\ntokens:\n- {name: a, role: read, sha256: " + strings.Repeat("ab", 32)
	for _, end := range []string{"}", ", namespaces: []}", ", namespaces: [~]}", ", namespaces: [a, ~]}", ", <<: {namespaces: }}", "}\n-", "}\n---\nx"} {
		f.Add([]byte(entry + end))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		grants, err := parseGrants(text)
		if err != nil || len(grants) == 0 {
			return
		}
		// Adding a token writes the others again, which must not widen them.
		written, err := yaml.Marshal(tokensFile{tokensFormat, grants})
		if err != nil {
			t.Fatal(err)
		}
		if again, err := parseGrants(written); err != nil || !reflect.DeepEqual(again, grants) {
			t.Fatalf("%+v reads back as %+v, %v", grants, again, err)
		}
	})
}

func FuzzKeyring(f *testing.F) {
	key := strings.Repeat("A", 43) + "="
	for _, text := range []string{"", key, "# old\r\n" + key + " # new\r" + key, key[1:], "#" + key} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		ring, err := parseKeyring(text)
		if err != nil {
			if strings.Contains(err.Error(), key[:8]) {
				t.Fatalf("the error shows a key: %v", err)
			}
			return
		}
		if !ring.Accepts(ring.Credential()) || ring.Accepts("") || len(ring.Gossip[0]) != keyBytes {
			t.Fatal("the keyring does not work")
		}
	})
}
