package placement

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	// MaxKeyLength is the most bytes in a key.
	MaxKeyLength = 1024
	// MaxSize is the size of the largest object, 256 TiB.
	MaxSize = 1 << 48

	maxNamespaceLength = 128

	// digestMark starts the binary form of a digest. No other key can start
	// with it, as it is a control character.
	digestMark = 0
)

// Key names an object in a namespace. Keys are comparable; the zero Key is
// not valid.
type Key struct{ binary string }

// ParseKey accepts 1 to 1,024 bytes of UTF-8 without control characters.
// Exactly 32, 40, 64 or 128 hex digits are a digest, whose case does not
// matter. All other keys are compared exactly.
func ParseKey(text string) (Key, error) {
	if isDigestLength(len(text)) {
		var buffer digestBuffer
		if binary := buffer.decode(text); binary != nil {
			return Key{string(binary)}, nil
		}
	}
	if err := checkText("key", text, MaxKeyLength); err != nil {
		return Key{}, err
	}
	return Key{text}, nil
}

// AppendBinary appends the [Key.Binary] form of the key that [ParseKey] would
// return, and allocates nothing else for a valid one.
func AppendBinary(dst []byte, text string) ([]byte, error) {
	if isDigestLength(len(text)) {
		var buffer digestBuffer
		if binary := buffer.decode(text); binary != nil {
			return append(dst, binary...), nil
		}
	}
	if err := checkText("key", text, MaxKeyLength); err != nil {
		return dst, err
	}
	return append(dst, text...), nil
}

// KeyFromBinary is the inverse of [Key.Binary]. The key shares binary's memory.
func KeyFromBinary(binary string) (Key, error) {
	key := Key{binary}
	if !key.IsDigest() {
		if isDigestLength(len(binary)) && strings.Trim(binary, "0123456789abcdefABCDEF") == "" {
			return Key{}, errors.New("a digest is given as text, and not in its binary form")
		}
		if err := checkText("key", binary, MaxKeyLength); err != nil {
			return Key{}, err
		}
		return key, nil
	}
	if !isDigestLength(2 * (len(binary) - 1)) {
		return Key{}, fmt.Errorf("no digest is %d bytes long", len(binary)-1)
	}
	return key, nil
}

// Binary returns the compact form in which a key is stored: a digest is a
// zero byte and then its bytes, and any other key is its text.
func (k Key) Binary() string { return k.binary }

// String returns the key as text, a digest in lower case.
func (k Key) String() string {
	if !k.IsDigest() {
		return k.binary
	}
	var raw [64]byte
	var digits [128]byte
	return string(digits[:hex.Encode(digits[:], raw[:copy(raw[:], k.binary[1:])])])
}

// Compare orders keys by the bytes of their text.
func (k Key) Compare(other Key) int {
	if k.IsDigest() == other.IsDigest() {
		return strings.Compare(k.binary, other.binary)
	}
	return strings.Compare(k.String(), other.String())
}

// HasPrefix reports whether the key's text starts with prefix, which matches a
// digest in either case.
func (k Key) HasPrefix(prefix string) bool {
	if prefix != "" && k.IsDigest() {
		return strings.HasPrefix(k.String(), strings.ToLower(prefix))
	}
	return strings.HasPrefix(k.binary, prefix)
}

// IsDigest reports whether the key has the form of a hash of its content.
func (k Key) IsDigest() bool { return k.binary != "" && k.binary[0] == digestMark }

func isDigestLength(digits int) bool {
	return digits == 32 || digits == 40 || digits == 64 || digits == 128
}

// Namespace is a space of keys. Equal keys in two namespaces are two objects.
type Namespace string

// DefaultNamespace holds the objects of callers who name no namespace.
const DefaultNamespace Namespace = "default"

// ParseNamespace accepts 1 to 128 bytes of UTF-8 without control characters or "/".
func ParseNamespace(text string) (Namespace, error) {
	if err := checkText("namespace", text, maxNamespaceLength); err != nil {
		return "", err
	}
	if strings.Contains(text, "/") {
		return "", errors.New(`a namespace may not contain "/"`)
	}
	return Namespace(text), nil
}

func checkText(what, text string, maxLength int) error {
	if text == "" {
		return fmt.Errorf("the %s is empty", what)
	}
	if len(text) > maxLength {
		return fmt.Errorf("the %s is %d bytes long; the limit is %d", what, len(text), maxLength)
	}
	if isPlainASCII(text) {
		return nil
	}
	if !utf8.ValidString(text) {
		return fmt.Errorf("the %s is not valid UTF-8", what)
	}
	for i, r := range text {
		if unicode.IsControl(r) {
			return fmt.Errorf("the %s has the control character %U at byte %d", what, r, i+1)
		}
	}
	return nil
}
