package dir

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"path"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/stream"
	"github.com/placer/placer/internal/objects/store/walk"
	"github.com/placer/placer/internal/rpc/buffers"
)

// withFile calls use if a regular file has the name, and otherwise returns [store.ErrNotExist].
func (s *Store) withFile(top *os.Root, name string, use func(folder *os.Root, info fs.FileInfo) error) error {
	parent, base := path.Split(name)
	folder, err := descend(top, parent, nil)
	if err == nil {
		defer release(folder)
		var info fs.FileInfo
		if info, err = folder.Lstat(base); err == nil {
			if !info.Mode().IsRegular() {
				return store.ErrNotExist
			}
			if err = use(folder, info); err == nil {
				return nil
			}
		}
	}
	if err := s.absent(err); err != nil {
		return err
	}
	return store.ErrNotExist
}

// Stat implements [store.Store].
func (s *Store) Stat(ctx context.Context, name string) (uint64, error) {
	return inTop(ctx, s, func(_ context.Context, _ *stream.Watchdog, top *os.Root) (size uint64, err error) {
		err = s.withFile(top, name, func(_ *os.Root, info fs.FileInfo) error {
			size = uint64(info.Size())
			return nil
		})
		return size, err
	})
}

// Get implements [store.Store]. The bytes pass through a pipe, so that a read from a hung disk can be given up.
func (s *Store) Get(ctx context.Context, name string, offset, length uint64) (io.ReadCloser, uint64, error) {
	type opening struct {
		size uint64
		err  error
	}
	opened := make(chan opening, 2) // only the first counts
	reader, writer := io.Pipe()
	go func() {
		_, err := inTop(ctx, s, func(_ context.Context, dog *stream.Watchdog, top *os.Root) (int64, error) {
			file, size, err := s.open(top, name)
			if err != nil {
				return 0, err
			}
			defer release(file)
			opened <- opening{size: size}
			buffer := buffers.Take(bufferSize)
			defer buffers.Give(buffer)
			span := stream.Span(size, offset, length)
			section := io.NewSectionReader(file, int64(min(offset, size)), int64(span))
			return io.CopyBuffer(writer, dog.FromStore(stream.Exactly(section, span)), buffer)
		})
		opened <- opening{err: err}
		writer.CloseWithError(err)
	}()
	first := <-opened
	if first.err != nil {
		return nil, 0, first.err
	}
	return reader, first.size, nil
}

func (s *Store) open(top *os.Root, name string) (file *os.File, size uint64, err error) {
	err = s.withFile(top, name, func(folder *os.Root, info fs.FileInfo) (err error) {
		if file, err = folder.Open(info.Name()); err != nil {
			return err
		}
		if info, err = file.Stat(); err != nil { // a Put may have replaced it just now
			release(file)
			return err
		}
		size = uint64(info.Size())
		return nil
	})
	return file, size, err
}

// List implements [store.Store].
func (s *Store) List(ctx context.Context, folder string) iter.Seq2[store.File, error] {
	return walk.Files(folder, func(folder string) (walk.Folder, error) {
		return inTop(ctx, s, func(ctx context.Context, dog *stream.Watchdog, top *os.Root) (walk.Folder, error) {
			found, err := readFolder(ctx, dog, top, folder)
			// Only root may look into this folder, which is at the top of most disks.
			if err == nil || folder == "lost+found/" && errors.Is(err, fs.ErrPermission) {
				return found, nil
			}
			return walk.Folder{}, s.absent(err)
		})
	})
}

func readFolder(ctx context.Context, dog *stream.Watchdog, top *os.Root, name string) (found walk.Folder, err error) {
	folder, err := descend(top, name, nil)
	if err != nil {
		return found, err
	}
	defer release(folder)
	file, err := folder.Open(".")
	if err != nil {
		return found, err
	}
	defer release(file)
	for ctx.Err() == nil {
		dog.Restart()
		infos, err := file.Readdir(256) // it leaves out what has just been removed
		if errors.Is(err, io.EOF) {
			return found, nil
		}
		if err != nil {
			return found, err
		}
		for _, info := range infos {
			switch full := name + info.Name(); {
			case info.Mode().IsRegular():
				found.Files = append(found.Files, store.File{Name: full, Size: uint64(info.Size())})
			case info.IsDir() && full != tempFolder:
				found.Folders = append(found.Folders, full+"/")
			}
		}
	}
	return found, context.Cause(ctx)
}
