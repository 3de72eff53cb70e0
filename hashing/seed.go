package hashing

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
)

// Seed is the secret from which all hash tables follow.
type Seed [32]byte

// NewSeed draws a seed from the operating system.
func NewSeed() Seed {
	var s Seed
	_, _ = rand.Read(s[:]) // documented never to fail
	return s
}

// ParseSeed reads up to 64 hex digits as a big-endian number, so "2a" and
// "002a" are the same seed.
func ParseSeed(digits string) (Seed, error) {
	var s Seed
	if len(digits) == 0 || len(digits) > 2*len(s) {
		return s, fmt.Errorf("a seed is 1 to %d hex digits, not %d", 2*len(s), len(digits))
	}
	if len(digits)%2 == 1 {
		digits = "0" + digits
	}
	raw, err := hex.DecodeString(digits)
	if err != nil {
		return s, errors.New("a seed may hold only the hex digits 0-9 and a-f")
	}
	copy(s[len(s)-len(raw):], raw)
	return s, nil
}

// String hides the seed, so that printing a value that holds one leaks nothing.
func (Seed) String() string { return "(secret)" }

// MarshalText returns the seed as 64 hex digits.
func (s Seed) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, s[:]), nil }

// UnmarshalText reads what [ParseSeed] reads.
func (s *Seed) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSeed(string(text))
	return err
}
