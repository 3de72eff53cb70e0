package disk

import (
	"sync"
	"time"
)

const (
	// handleLife is short, since an open file hides its removal and keeps its space.
	handleLife  = time.Second
	mostHandles = 64
)

// handles lets reads that come close together share an open file.
type handles struct {
	mu   sync.Mutex
	open map[string]*handle
}

type handle struct {
	file
	all *handles
	// users counts the list itself too. all.mu guards it.
	users int
}

func (hs *handles) share(d disk, path string) (file, error) {
	hs.mu.Lock()
	h := hs.open[path]
	if h != nil {
		h.users++
	}
	hs.mu.Unlock()
	if h != nil {
		return h, nil
	}
	f, err := d.Open(path)
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if err != nil || hs.open[path] != nil || len(hs.open) >= mostHandles {
		return f, err
	}
	if hs.open == nil {
		hs.open = map[string]*handle{}
	}
	h = &handle{f, hs, 2}
	hs.open[path] = h
	time.AfterFunc(handleLife, func() {
		hs.mu.Lock()
		delete(hs.open, path)
		hs.mu.Unlock()
		release(h)
	})
	return h, nil
}

func (h *handle) Close() error {
	h.all.mu.Lock()
	h.users--
	last := h.users == 0
	h.all.mu.Unlock()
	if last {
		return h.file.Close()
	}
	return nil
}
