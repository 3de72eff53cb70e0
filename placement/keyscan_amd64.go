//go:build !purego

package placement

// decodeDigest is [decodeDigestPortably] in SSE2, which every amd64 has.
//
//go:noescape
func decodeDigest(b *digestBuffer, text string) bool
