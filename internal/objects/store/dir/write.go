package dir

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/stream"
	"github.com/placer/placer/internal/rpc/buffers"
)

const (
	tempFolder = storepath.Reserved + "tmp"
	bufferSize = 256 << 10
	// A single sync of a huge file could take so long that a working disk would seem to hang.
	syncEvery = 128 << 20
)

// Put implements [store.Store].
func (s *Store) Put(ctx context.Context, name string, size uint64, body io.Reader) error {
	var c change
	loan := stream.Lend(body, size)
	_, err := inTop(ctx, s, func(_ context.Context, dog *stream.Watchdog, top *os.Root) (none struct{}, err error) {
		// This waits for the first Put, since a process that only reads may have been
		// pointed at another's folder. What cannot be removed is in nobody's way.
		s.cleanUp.Do(func() { _ = top.RemoveAll(tempFolder) })
		if err := top.Mkdir(tempFolder, 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
			return none, err
		}
		temp := tempFolder + "/" + rand.Text()
		if err = writeFile(top, temp, size, dog.FromCaller(loan)); err == nil {
			err = s.install(top, temp, name, &c)
		}
		if err != nil {
			_ = top.Remove(temp) // or else the next process does
		}
		return none, err
	})
	err = c.outcome(err)
	if _, bodyErr := loan.End(); bodyErr != nil {
		return bodyErr
	}
	return err
}

func writeFile(top *os.Root, name string, size uint64, body io.Reader) error {
	file, err := top.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	buffer := buffers.Take(bufferSize)
	defer buffers.Give(buffer)
	for {
		piece := min(size, syncEvery)
		// The struct hides the file's ReadFrom, which would not use the buffer.
		if _, err = io.CopyBuffer(struct{ io.Writer }{file}, io.LimitReader(body, int64(piece)), buffer); err == nil {
			err = file.Sync()
		}
		if size -= piece; size == 0 || err != nil {
			return errors.Join(err, file.Close())
		}
	}
}

// install gives a finished file its name.
func (s *Store) install(top *os.Root, temp, name string, c *change) error {
	parent, base := path.Split(name)
	folder, err := descend(top, parent, s.makeFolder)
	if err != nil {
		return err
	}
	defer release(folder)
	if info, err := folder.Lstat(base); err == nil && info.IsDir() {
		if err := removeIfEmpty(folder, base); err != nil {
			return err
		}
	}
	return c.apply(folder, func() error { return top.Rename(temp, name) })
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, name string) error {
	var c change
	_, err := inTop(ctx, s, func(_ context.Context, _ *stream.Watchdog, top *os.Root) (none struct{}, err error) {
		return none, s.withFile(top, name, func(folder *os.Root, info fs.FileInfo) error {
			return c.apply(folder, func() error { return unlink(folder, info.Name(), 0) })
		})
	})
	if errors.Is(err, store.ErrNotExist) {
		return nil
	}
	return c.outcome(err)
}
