package files

import (
	"context"
	"encoding/binary"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/format"
)

const (
	pageFormat = 1
	refBytes   = len(client.Checksum{}) + 4
	// A page ends where its content says, so that an insertion changes few pages.
	minPageRefs = 16
	maxPageRefs = 2048
	// maxDepth is more than the smallest pages need for 2^64 bytes.
	maxDepth = 16
)

func appendRefs(data []byte, refs []ref) []byte {
	for _, r := range refs {
		data = binary.BigEndian.AppendUint32(append(data, r.sum[:]...), r.size)
	}
	return data
}

func parseRefs(what string, data []byte) ([]ref, error) {
	if len(data)%refBytes != 0 {
		return nil, damaged("%s ends within a reference", what)
	}
	refs := make([]ref, len(data)/refBytes)
	for i := range refs {
		r, raw := &refs[i], data[i*refBytes:]
		r.size = binary.BigEndian.Uint32(raw[copy(r.sum[:], raw):])
		if r.size == 0 || r.size > MaxChunk {
			return nil, damaged("%s refers to a chunk of %d bytes", what, r.size)
		}
	}
	return refs, nil
}

func encodePage(refs []ref) []byte { return appendRefs([]byte{pageFormat}, refs) }

func decodePage(data []byte) ([]ref, error) {
	const what = "an index page"
	if len(data) > 0 {
		if data[0] == 0 {
			return nil, damaged("%s has no format version", what)
		}
		if err := format.Check(what, uint64(data[0]), pageFormat); err != nil {
			return nil, err
		}
	}
	if len(data) < 2 {
		return nil, damaged("%s is empty", what)
	}
	return parseRefs(what, data[1:])
}

// indexer builds a file's tree from the leaves up, holding one page a level.
type indexer struct {
	// open has the unfinished page of each level. Level 0 refers to chunks.
	open [][]ref
	// store takes each finished page.
	store func(ref, []byte)
}

func (x *indexer) add(level int, r ref) {
	if level == len(x.open) {
		x.open = append(x.open, nil)
	}
	x.open[level] = append(x.open[level], r)
	if n := len(x.open[level]); n == maxPageRefs || n >= minPageRefs && r.sum[0] == 0 {
		x.endPage(level)
	}
}

func (x *indexer) endPage(level int) {
	page := encodePage(x.open[level])
	x.open[level] = x.open[level][:0]
	r := refTo(page)
	x.store(r, page)
	x.add(level+1, r)
}

// finish returns the root, which an empty file lacks, and the number of levels of pages.
func (x *indexer) finish() (root []ref, depth int) {
	for level := 0; level < len(x.open); level++ {
		switch n := len(x.open[level]); {
		case n == 1 && level == len(x.open)-1:
			return x.open[level], level
		case n > 0:
			x.endPage(level)
		}
	}
	return nil, 0
}

// walk visits a tree in the file's order, each page before what it refers to.
// Chunks are at depth 0. A page is read only if visit says to descend.
func (s *Store) walk(ctx context.Context, refs []ref, depth int, visit func(r ref, depth int) (descend bool, err error)) error {
	for _, r := range refs {
		descend, err := visit(r, depth)
		if err == nil && descend && depth > 0 {
			var children []ref
			if children, err = s.readPage(ctx, r); err == nil {
				err = s.walk(ctx, children, depth-1, visit)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) readPage(ctx context.Context, r ref) ([]ref, error) {
	pages, err := s.fetch(ctx, []ref{r})
	if err != nil {
		return nil, err
	}
	return decodePage(pages[0])
}
