//go:build !amd64 || purego

package placement

func decodeDigest(b *digestBuffer, text string) bool { return decodeDigestPortably(b, text) }
