package secrets

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"strings"
)

const keyBytes = 32

// Keyring is the keys that a cluster's nodes share. A node uses the first and
// accepts any, so keys can be changed one node at a time.
type Keyring struct {
	// Gossip has the keys for memberlist.
	Gossip [][]byte
	// credentials are for calls between nodes. They are derived apart from the
	// gossip keys, so that one seen on the wire opens nothing else.
	credentials []string
}

// NewKey returns a line for a keyring file.
func NewKey() string {
	key := make([]byte, keyBytes)
	_, _ = rand.Read(key) // it never fails
	return base64.StdEncoding.EncodeToString(key)
}

// WatchKeyring reads a file with a key on each line.
func WatchKeyring(path string, log *slog.Logger) (*Watched[Keyring], error) {
	return watch(log, func(contents [][]byte) (Keyring, error) { return parseKeyring(string(contents[0])) }, path)
}

func parseKeyring(text string) (ring Keyring, err error) {
	for n, line := range strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n") {
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimSpace(line)
		if line == "" {
			continue
		}
		key, err := base64.StdEncoding.DecodeString(line)
		if err != nil || len(key) != keyBytes {
			return ring, fmt.Errorf(`line %d is not %d bytes in base64; "placer secrets key" prints such a key`, n+1, keyBytes)
		}
		ring.Gossip = append(ring.Gossip, derive(key, "placer gossip"))
		ring.credentials = append(ring.credentials, hex.EncodeToString(derive(key, "placer node")))
	}
	if len(ring.Gossip) == 0 {
		return ring, errors.New("it holds no key")
	}
	return ring, nil
}

func derive(key []byte, purpose string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// Credential is what a node shows to another.
func (k Keyring) Credential() string { return k.credentials[0] }

// Accepts reports whether credential is a node's.
func (k Keyring) Accepts(credential string) (accepted bool) {
	for _, own := range k.credentials {
		accepted = hmac.Equal([]byte(own), []byte(credential)) || accepted
	}
	return accepted
}
