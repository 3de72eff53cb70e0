package web

import (
	"errors"
	"fmt"
	"io"

	"github.com/placer/placer/internal/objects/store/stream"
)

// farthest is beyond the end of any file, and twice it still fits a server's signed numbers.
const farthest = 1 << 61

// Range returns the Range header for a Get, or "" for the whole file.
func Range(offset, length uint64) string {
	offset = min(offset, farthest)
	switch {
	case length > 0 && length < farthest:
		return fmt.Sprintf("bytes=%d-%d", offset, offset+length-1)
	case offset > 0:
		return fmt.Sprintf("bytes=%d-", offset)
	}
	return ""
}

// Content is a successful answer to a GET.
type Content struct {
	Body io.ReadCloser
	// Range is the Content-Range header, which a server that ignores ranges leaves out.
	Range string
	// Length is that of the body, and negative if it is not known.
	Length int64
}

// Cut returns the bytes that [Range] asked for, and the size of the whole file. It closes the body if it fails.
func (c Content) Cut(offset, length uint64) (io.ReadCloser, uint64, error) {
	size, err := c.skipTo(offset)
	if err != nil {
		_ = c.Body.Close() // it was only read
		return nil, 0, err
	}
	return Body{stream.Exactly(c.Body, stream.Span(size, offset, length)), c.Body.Close}, size, nil
}

func (c Content) skipTo(offset uint64) (size uint64, err error) {
	var first, last uint64
	switch {
	case c.Range != "":
		if _, err := fmt.Sscanf(c.Range, "bytes %d-%d/%d", &first, &last, &size); err != nil || first > offset {
			return 0, errors.New("the server sends another range than was asked for")
		}
	case c.Length < 0:
		return 0, errors.New("the server does not tell the file's size")
	default:
		size = uint64(c.Length)
	}
	if first < offset && offset < size {
		_, err = io.Copy(io.Discard, stream.Exactly(c.Body, offset-first))
	}
	return size, err
}
