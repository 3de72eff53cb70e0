package files

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"

	"github.com/restic/chunker"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/files/chunkkey"
)

// These are fixed for ever: with others, no new chunk would match a stored one.
const (
	polynomial  = chunker.Pol(0x3b15f9ab478e1b)
	minChunk    = 16 << 10
	averageBits = 16
	// MaxChunk is the size of the largest chunk.
	MaxChunk = 256 << 10
)

// ref names a chunk. Index pages are stored as chunks too.
type ref struct {
	sum  client.Checksum
	size uint32
}

func refTo(data []byte) ref { return ref{sha256.Sum256(data), uint32(len(data))} }

func (r ref) key() string { return chunkkey.Of(r.sum[:]) }

func (r ref) fingerprint() client.Fingerprint {
	return client.Fingerprint{Key: r.key(), Size: uint64(r.size), Checksum: r.sum}
}

// cut yields the chunks of r, each in memory of its own. An error is the last thing yielded.
func cut(r io.Reader) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		cutter := chunker.NewWithBoundaries(strictReader{r}, polynomial, minChunk, MaxChunk)
		cutter.SetAverageBits(averageBits)
		buffer := make([]byte, MaxChunk)
		for {
			chunk, err := cutter.Next(buffer)
			if err == io.EOF { //nolint:errorlint // a wrapped one is a failure
				return
			}
			if !yield(slices.Clone(chunk.Data), err) || err != nil {
				return
			}
		}
	}
}

// strictReader wraps io.ErrUnexpectedEOF, which the chunker would take for a clean end.
type strictReader struct{ io.Reader }

func (r strictReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("the input was cut short: %w", err)
	}
	return n, err
}
