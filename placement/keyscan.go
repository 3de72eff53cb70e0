package placement

import "encoding/binary"

// Keys are scanned a word at a time. Adding 0x80 − c to a byte below 0x80 sets
// its high bit if the byte is at least c.
const (
	eachByte = 0x0101010101010101
	highBits = 0x80 * eachByte
)

func wordAt(text string, i int) uint64 {
	return binary.LittleEndian.Uint64([]byte(text[i : i+8])) // compiles to one load
}

// isPlainASCII reports whether text is 8 or more bytes from ' ' to '~'.
func isPlainASCII(text string) bool {
	if len(text) < 8 {
		return false
	}
	plain := func(w uint64) uint64 { return (w + (0x80-' ')*eachByte) &^ (w + (0x80-'~'-1)*eachByte | w) }
	all := plain(wordAt(text, len(text)-8))
	for ; len(text) > 8; text = text[8:] {
		all &= plain(wordAt(text, 0))
	}
	return all&highBits == highBits
}

// digestBuffer has room for the longest digest's binary form, in whole words.
type digestBuffer [8 + 64]byte

// decode returns the binary form of text, whose length is a digest's, or nil
// if it is not all hex digits.
func (b *digestBuffer) decode(text string) []byte {
	if !decodeDigest(b, text) {
		return nil
	}
	return b[:1+len(text)/2]
}

// decodeDigestPortably is decodeDigest without vector instructions.
func decodeDigestPortably(b *digestBuffer, text string) bool {
	// The mark shifts all bytes by one. Storing whole words, not halves at odd
	// places, lets the processor hand them straight to the hash that reads them.
	carry, valid := uint64(digestMark), uint64(highBits)
	out := b[:]
	for ; len(text) >= 16; text, out = text[16:], out[8:] {
		first, second := wordAt(text, 0), wordAt(text, 8)
		valid &= hexDigits(first) & hexDigits(second)
		word := hexValues(first) | hexValues(second)<<32
		binary.LittleEndian.PutUint64(out, carry|word<<8)
		carry = word >> 56
	}
	if len(text) >= 8 {
		last := wordAt(text, 0)
		valid &= hexDigits(last)
		carry |= hexValues(last) << 8
	}
	binary.LittleEndian.PutUint64(out, carry)
	return valid == highBits
}

// hexDigits sets every high bit only if all 8 bytes are hex digits.
func hexDigits(w uint64) uint64 {
	lower := w | 0x20*eachByte
	digits := (w + (0x80-'0')*eachByte) &^ (w + (0x80-'9'-1)*eachByte)
	letters := (lower + (0x80-'a')*eachByte) &^ (lower + (0x80-'f'-1)*eachByte)
	return (digits | letters) &^ w
}

// hexValues packs 8 hex digits into 4 bytes.
func hexValues(w uint64) uint64 {
	w = w&(0x0f*eachByte) + 9*(w>>6&eachByte)
	w = (w<<4 | w>>8) & 0x00ff00ff00ff00ff
	w = (w | w>>8) & 0x0000ffff0000ffff
	return uint64(uint32(w | w>>16))
}
