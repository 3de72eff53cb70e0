package secrets

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func TestStoreCredentialsInEveryFormHoweverSaved(t *testing.T) {
	for text, want := range map[string]StoreCredentials{
		"user: me\npassword: a b\n":                                   {"me", "a b"},
		"---\n# the NAS\npassword: ' a#b '\nuser: me # not you\n":     {"me", " a#b "},
		"access_key: 007\nsecret_key: 1e5\n":                          {"007", "1e5"},
		"user: no\npassword: null\n":                                  {"no", "null"},
		`{"user":"me","password":12345678901234567890.10}`:            {"me", "12345678901234567890.10"},
		"{\n\t\"access_key\": \"A\",\n\t\"secret_key\": \"b/+\"\n}\n": {"A", "b/+"},
		"me@example.com:pä: #ss\n":                                    {"me@example.com", "pä: #ss"},
		"user:password":                                               {"user", "password"},
		"0x10:007 \n":                                                 {"0x10", "007"},
	} {
		crlf := strings.ReplaceAll(text, "\n", "\r\n")
		for _, saved := range []string{
			text, "\ufeff" + crlf, "\n" + text + "\n\n \n",
			must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)),
			must(unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(text)),
		} {
			if got, err := WatchStoreCredentials(quiet, write(t, filepath.Join(t.TempDir(), "c"), saved)); err != nil {
				t.Errorf("%q: %v", saved, err)
			} else if got.Get() != want {
				t.Errorf("%q reads as %q, want %q", saved, got.Get(), want)
			}
		}
	}
}

func TestBadStoreCredentialsAreExplainedAndNotQuoted(t *testing.T) {
	for _, text := range []string{
		"", "\n", "# hunter2", "---", "hunter2", "hunter2:", ":hunter2", "me: hunter2", `"me:hunter2"`, "me:hunter2\nyou:hunter2",
		"me:hunter2\xe4", "me:hunter2\x00", "password: hunter2", "user: hunter2\npassword:", "user: me\nsecret_key: hunter2",
		"user: me\npassword: a\nhunter2: b", "user: me\npassword: a\npassword: hunter2", "user: me\npassword: [hunter2]",
		"user: me\npassword: *hunter2", "user: me\npassword: &hunter2 a", "user: me\npassword: !hunter2 a", "user: me\npassword: \"hunter2",
		"user: me\npassword: |\n  hunter2\n", "user: me\npassword: a\n---\nhunter2", "- hunter2", "[default]\naws_secret_access_key = hunter2",
	} {
		_, err := WatchStoreCredentials(quiet, write(t, filepath.Join(t.TempDir(), "c"), text))
		if err == nil || !strings.Contains(err.Error(), storeCredentialsForms) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func TestStoreCredentialsRotate(t *testing.T) {
	path := write(t, filepath.Join(t.TempDir(), "c"), "me:first")
	watched := must(WatchStoreCredentials(quiet, path))
	for _, step := range [][2]string{{"user: me", "first"}, {"me:second", "second"}} {
		write(t, path, step[0])
		watched.looked = time.Time{}
		if got := watched.Get().Secret; got != step[1] {
			t.Errorf("after %q the secret is %q", step[0], got)
		}
	}
}
