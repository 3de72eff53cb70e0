package ctl

import (
	"context"
	"io"
	"time"

	"github.com/placer/placer/internal/units"
)

func (p *progressBar) showBytes(done uint64) {
	if p != nil {
		rate := float64(done) / max(time.Since(p.started), time.Millisecond).Seconds()
		p.draw(units.FormatSize(done)+", "+units.FormatSize(uint64(rate))+"/s", int64(done))
	}
}

// showWrites returns a writer that shows how many of size bytes have gone through it to w.
func (s *session) showWrites(w io.Writer, size uint64, withBar bool) (_ io.Writer, clearBar func()) {
	bar := s.newProgressBar(int64(size))
	if bar == nil || !withBar {
		return w, func() {}
	}
	return &progressWriter{to: w, bar: bar}, bar.clear
}

type progressWriter struct {
	to      io.Writer
	bar     *progressBar
	written uint64
}

func (w *progressWriter) Write(p []byte) (int, error) {
	n, err := w.to.Write(p)
	w.written += uint64(n)
	w.bar.showBytes(w.written)
	return n, err
}

// progressReader shows how much has been read. It fails once ctx has ended, since a large file takes long to read.
type progressReader struct {
	ctx  context.Context
	from io.Reader
	bar  *progressBar
	read uint64
}

func (r *progressReader) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := r.from.Read(p)
	r.read += uint64(n)
	r.bar.showBytes(r.read)
	return n, err
}

// progressSeeker is a progressReader that can be rewound, which lets the client repeat a put on another node.
type progressSeeker struct {
	*progressReader
	seeker io.Seeker
}

func (r progressSeeker) Seek(offset int64, whence int) (int64, error) {
	at, err := r.seeker.Seek(offset, whence)
	r.read = uint64(at)
	return at, err
}
