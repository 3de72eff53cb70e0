package hashing

import (
	"fmt"
	"strconv"
)

// characterTables holds one output word for each value of each input byte.
type characterTables [8][256]uint64

func (t *characterTables) hash(x uint64) uint64 {
	return t[0][byte(x)] ^ t[1][byte(x>>8)] ^ t[2][byte(x>>16)] ^ t[3][byte(x>>24)] ^
		t[4][byte(x>>32)] ^ t[5][byte(x>>40)] ^ t[6][byte(x>>48)] ^ t[7][byte(x>>56)]
}

// Tabulation is simple tabulation hashing of 64-bit keys: each of the key's 8
// bytes picks an entry from its own table, and the hash is their xor. Entries
// are one or more words wide, and disjoint bits of the hash are independent
// hash functions. It is safe for concurrent use.
type Tabulation struct {
	// Each word has its own 16 KiB of tables, so a caller that needs one word
	// keeps only those in the cache.
	words []characterTables
}

// NewTabulation returns the function of seed that is width words wide. Word i
// does not depend on width. It panics unless width is positive.
func NewTabulation(seed Seed, width int) *Tabulation {
	if width < 1 {
		panic(fmt.Sprintf("hashing: tabulation width %d is not positive", width))
	}
	t := &Tabulation{words: make([]characterTables, width)}
	for w := range t.words {
		stream := NewStream(seed, "tabulation/"+strconv.Itoa(w))
		for position := range t.words[w] {
			for character := range t.words[w][position] {
				t.words[w][position][character] = stream.Uint64()
			}
		}
	}
	return t
}

// Width returns the number of words in a hash.
func (t *Tabulation) Width() int { return len(t.words) }

// Word returns word i of the hash of x.
func (t *Tabulation) Word(i int, x uint64) uint64 { return t.words[i].hash(x) }

// Hash fills out, which must hold [Tabulation.Width] words, with the hash of x.
func (t *Tabulation) Hash(x uint64, out []uint64) {
	out = out[:len(t.words)]
	for w := range out {
		out[w] = t.words[w].hash(x)
	}
}

// HashBatch hashes every key. The hash of keys[i] starts at out[i*Width()].
func (t *Tabulation) HashBatch(keys, out []uint64) {
	width := len(t.words)
	out = out[:len(keys)*width]
	for w := range t.words {
		tables := &t.words[w]
		for i, x := range keys {
			out[i*width+w] = tables.hash(x)
		}
	}
}
