package placement

import (
	"strings"
	"testing"
)

func mustKey(t testing.TB, text string) Key {
	key, err := ParseKey(text)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func TestOnlyDigestsIgnoreCase(t *testing.T) {
	for digits := 1; digits <= 130; digits++ {
		text := strings.Repeat("aB3", 44)[:digits] // has an upper-case digit from 2 on
		key, lower := mustKey(t, text), mustKey(t, strings.ToLower(text))
		digest := digits == 32 || digits == 40 || digits == 64 || digits == 128
		if digest && (key != lower || key.String() != strings.ToLower(text) || len(key.Binary()) != 1+digits/2) {
			t.Errorf("%s is a digest, and became %q", text, key.Binary())
		}
		if !digest && key.Binary() != text {
			t.Errorf("%s is no digest, and became %q", text, key.Binary())
		}
		if nearly := text[1:] + "G"; mustKey(t, nearly).String() != nearly {
			t.Errorf("%s changed", nearly)
		}
	}
}

func TestBadKeysAndNamespaces(t *testing.T) {
	for text, want := range map[string]string{
		"":                        "is empty",
		strings.Repeat("k", 1025): "1025 bytes long",
		"a\xff":                   "not valid UTF-8",
		"\x000123456789abcdef":    "U+0000 at byte 1", // the binary form of a digest
		"é\u0085":                 "U+0085 at byte 3",
	} {
		if _, err := ParseKey(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("key %.20q: got %v, want %q", text, err, want)
		}
	}
	for _, text := range []string{"", "a/b", "a\n", strings.Repeat("n", 129)} {
		if _, err := ParseNamespace(text); err == nil {
			t.Errorf("the namespace %q was accepted", text)
		}
	}
}

func TestPrefixMatchesADigestInEitherCase(t *testing.T) {
	digest, text := mustKey(t, strings.Repeat("ab", 16)), mustKey(t, "abab")
	if !digest.HasPrefix("") || !digest.HasPrefix("ABa") || digest.HasPrefix("b") || !text.HasPrefix("aba") || text.HasPrefix("ABa") {
		t.Fail()
	}
}

// A key has one binary form. With two, it could have two records.
func FuzzKeyForms(f *testing.F) {
	digest := strings.Repeat("aB", 16)
	f.Add(digest, "ab")
	f.Add("\x000123456789abcdef", "303")
	f.Add("\x00short", digest)
	f.Add("猫", digest)
	f.Fuzz(func(t *testing.T, a, b string) {
		key, err := KeyFromBinary(a)
		if err != nil {
			if key, err = ParseKey(a); err != nil {
				return
			}
		}
		if again, err := ParseKey(key.String()); err != nil || again != key {
			t.Fatalf("%q as text parses to %q, %v", key.Binary(), again.Binary(), err)
		}
		if again, err := KeyFromBinary(key.Binary()); err != nil || again != key {
			t.Fatalf("%q reads back as %q, %v", key.Binary(), again.Binary(), err)
		}
		if other, err := ParseKey(b); err == nil && key.Compare(other) != strings.Compare(key.String(), other.String()) {
			t.Fatalf("%q and %q are not in the order of their text", key, other)
		}
	})
}
