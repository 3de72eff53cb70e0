package disk

import "unsafe"

// outputBytes is a multiple of any page size.
const outputBytes = 1 << 20

// uncachedWriter is a file that can take whole pages past the page cache. A
// synced write gains nothing from the cache, and filling it costs more than the write.
type uncachedWriter interface {
	// WriteUncached is Write, for a position, a length and an address that are multiples of a page.
	WriteUncached([]byte) (int, error)
}

// output gathers a commit's entries. It keeps its first error for flush.
type output struct {
	file file
	// uncached is set while the file's end is at a page boundary, and whole pages will follow.
	uncached bool
	buffer   []byte
	err      error
}

func newOutput(f file, page int64) *output {
	memory := make([]byte, outputBytes+page)
	skip := -uintptr(unsafe.Pointer(&memory[0])) % uintptr(page)
	return &output{file: f, buffer: memory[skip : skip : skip+outputBytes]}
}

func (o *output) write(p []byte) {
	for len(p) > 0 {
		n := min(len(p), cap(o.buffer)-len(o.buffer))
		o.buffer, p = append(o.buffer, p[:n]...), p[n:]
		if len(o.buffer) == cap(o.buffer) {
			_ = o.flush()
		}
	}
}

// pad writes zeros from offset to the next page boundary, and returns that. Loading passes over them.
func (o *output) pad(offset, page int64) int64 {
	gap := (page - offset%page) % page
	o.write(make([]byte, gap))
	return offset + gap
}

func (o *output) flush() error {
	write := o.file.Write
	if direct, can := o.file.(uncachedWriter); can && o.uncached {
		write = direct.WriteUncached
	}
	if o.err == nil && len(o.buffer) > 0 {
		_, o.err = write(o.buffer)
	}
	o.buffer = o.buffer[:0]
	return o.err
}
