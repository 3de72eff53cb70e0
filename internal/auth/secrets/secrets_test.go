package secrets

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/placement"
)

var quiet = slog.New(slog.DiscardHandler)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func fixture() string { return string(must(os.ReadFile("testdata/tokens-v1.yaml"))) }

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestTokensFixtureOpensHoweverItIsSaved(t *testing.T) {
	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	for name, text := range map[string]string{
		"as released": fixture(), "CRLF and BOM": "\ufeff" + strings.ReplaceAll(fixture(), "\n", "\r\n"), "UTF-16": must(utf16.String(fixture())),
	} {
		tokens := must(WatchTokens(write(t, filepath.Join(t.TempDir(), "t"), text), quiet)).Get()
		first, second := tokens.Find("first"), tokens.Find("second")
		if first == nil || first.Role != Admin || first.Namespaces != nil || tokens.Find("third") != nil ||
			second == nil || second.Role != Write || !slices.Equal(second.Namespaces, []placement.Namespace{"chunks", "2024"}) {
			t.Errorf("%s: read %+v and %+v", name, first, second)
		}
	}
}

func TestTokensFileIsNeverReadAsGrantingMore(t *testing.T) {
	limit := `namespaces: [chunks, "2024"]`
	for _, c := range [][3]string{
		{limit, "namespace: [chunks]", "field namespace not found"},
		{limit, "namespaces: []", "namespaces is empty"},
		{limit, "namespaces:", "namespaces is empty"},
		{limit, `namespaces: [""]`, "namespace"},
		{"    " + limit, "---\n" + limit, "one YAML document"},
		{"role: write", "role: root", "read, write or admin"},
		{"name: backups", "name: operator", "already"},
		{hashOf("second"), hashOf("first"), "of its own"},
		{hashOf("second"), hashOf(""), "of its own"},
		{"format: 1", "", "no format version"},
		{"format: 1", "format: 2", format.ErrNewer.Error()},
	} {
		if _, err := parseGrants([]byte(strings.Replace(fixture(), c[0], c[1], 1))); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("with %q: got %v, want %q", c[1], err, c[2])
		}
	}
}

func TestAddTokenKeepsTheFileAndStoresNoToken(t *testing.T) {
	path := write(t, filepath.Join(t.TempDir(), "t"), fixture())
	token := must(AddToken(path, Grant{Name: "reader", Role: Read}))
	text, tokens := string(must(os.ReadFile(path))), must(WatchTokens(path, quiet)).Get()
	if len(tokens) != 3 || tokens.Find(token).Role != Read || strings.Contains(text, token) || !strings.Contains(text, "# The tokens are") {
		t.Errorf("the file is now:\n%s", text)
	}
}

func TestABadEditLeavesTheLastGoodValue(t *testing.T) {
	path := write(t, filepath.Join(t.TempDir(), "keyring"), NewKey())
	watched := must(WatchKeyring(path, quiet))
	after := func(text string) Keyring {
		write(t, path, text)
		watched.looked = time.Time{}
		return watched.Get()
	}
	first := watched.Get().Credential()
	for _, bad := range []string{"", "c2hvcnQ=", "# nothing"} {
		if !after(bad).Accepts(first) {
			t.Errorf("a file of %q locked the nodes out", bad)
		}
	}
	if ring := after(NewKey() + " # new\r\n"); ring.Accepts(first) || ring.Accepts("") || !ring.Accepts(ring.Credential()) {
		t.Error("the new key did not replace the old one")
	}
}

func TestCertificates(t *testing.T) {
	own, other := t.TempDir(), t.TempDir()
	if err := errors.Join(Create(own, []string{"box1"}), Create(other, nil), Renew(own, []string{"10.1.2.3"})); err != nil {
		t.Fatal(err)
	}
	if err := Create(own, nil); err == nil {
		t.Error("existing secrets were overwritten")
	}
	chain := func(dir, folder, cert, key string) []*x509.Certificate {
		return []*x509.Certificate{must(tls.LoadX509KeyPair(filepath.Join(dir, folder, cert), filepath.Join(dir, folder, key))).Leaf}
	}
	node := chain(own, NodeDir, CertFile, KeyFile)
	if err := errors.Join(node[0].VerifyHostname("box1"), node[0].VerifyHostname("10.1.2.3")); err != nil {
		t.Errorf("after renewing: %v", err)
	}
	client := must(WatchTLS(TLSFiles{CA: filepath.Join(own, AdminDir, CAFile)}, quiet))
	if err := client.verifyServer(node, "10.9.9.9"); err != nil {
		t.Errorf("a node at a new address: %v", err)
	}
	for name, stranger := range map[string][]*x509.Certificate{
		"another cluster's node": chain(other, NodeDir, CertFile, KeyFile),
		"a client":               chain(own, AdminDir, CertFile, KeyFile),
		"etcd":                   chain(own, NodeDir, EtcdCertFile, EtcdKeyFile),
		"nobody":                 nil,
	} {
		if client.verifyServer(stranger, "localhost") == nil {
			t.Errorf("%s passed for a node", name)
		}
	}

	// A certificate without the shared name is good for its own hosts only.
	authority := must(tls.LoadX509KeyPair(filepath.Join(own, authorityDir, "ca.crt"), filepath.Join(own, authorityDir, "ca.key")))
	template := &x509.Certificate{DNSNames: []string{"box2"}, NotAfter: time.Now().Add(time.Hour)}
	if err := issue(template, &authority, filepath.Join(own, "c"), filepath.Join(own, "k")); err != nil {
		t.Fatal(err)
	}
	if named := chain(own, "", "c", "k"); client.verifyServer(named, "box2") != nil || client.verifyServer(named, "box3") == nil {
		t.Error("a certificate for box2 must pass there, and nowhere else")
	}
}
