// Package secrets makes and reads certificates, tokens and the gossip keyring, and reads a store's credentials.
// All are files, and all are read again when they change.
package secrets

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	reloadInterval = time.Second
	largestFile    = 16 << 20
)

// Watched is what some files hold. It is safe for concurrent use.
type Watched[T any] struct {
	paths []string
	parse func(contents [][]byte) (T, error)
	log   *slog.Logger

	mu        sync.Mutex
	value     T
	contents  [][]byte
	looked    time.Time
	complaint string
}

func watch[T any](log *slog.Logger, parse func([][]byte) (T, error), paths ...string) (*Watched[T], error) {
	w := &Watched[T]{paths: paths, parse: parse, log: log, looked: time.Now()}
	_, err := w.reload()
	return w, err
}

// Get returns the last good value. Files that are being replaced may be
// missing, empty or at odds for a moment, which must not lock anybody out.
func (w *Watched[T]) Get() T {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.looked) < reloadInterval {
		return w.value
	}
	w.looked = time.Now()
	switch changed, err := w.reload(); {
	case err != nil && err.Error() != w.complaint:
		w.complaint = err.Error()
		w.log.Error("cannot reload, so what was loaded before still applies", "error", err)
	case changed:
		w.complaint = ""
		w.log.Info("reloaded", "file", w.paths[0])
	}
	return w.value
}

func (w *Watched[T]) reload() (changed bool, err error) {
	contents := make([][]byte, len(w.paths))
	for i, path := range w.paths {
		if contents[i], err = readText(path); err != nil {
			return false, err
		}
	}
	if slices.EqualFunc(contents, w.contents, bytes.Equal) {
		return false, nil
	}
	value, err := w.parse(contents)
	if err != nil {
		return false, fmt.Errorf("%s: %w", strings.Join(w.paths, " and "), err)
	}
	w.value, w.contents = value, contents
	return true, nil
}

// readText reads a file as UTF-8, whatever byte order mark an editor gave it.
func readText(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }() // it was only read
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), largestFile+1))
	if len(text) > largestFile {
		return nil, fmt.Errorf("%s is over 16 MiB", path)
	}
	return text, err
}

// ReadLine reads a file that holds one token or password.
func ReadLine(path string) (string, error) {
	text, err := readText(path)
	if err != nil {
		return "", err
	}
	line := strings.Trim(string(text), "\r\n")
	if line == "" || strings.ContainsAny(line, "\r\n") {
		return "", fmt.Errorf("%s must hold exactly one line", path)
	}
	return line, nil
}
