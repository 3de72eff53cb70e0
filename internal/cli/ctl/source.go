package ctl

import (
	"io"
	"os"

	"github.com/placer/placer/internal/cli/exit"
)

// source is the file, or stdin, whose bytes a put stores.
type source struct {
	reader io.Reader
	// regular is the reader if that is a regular file, and size is then its length.
	regular *os.File
	size    int64
	close   func()
}

// openSource opens a path, or stdin for "-". forDirectory is the command to suggest if the path is a directory.
func (s *session) openSource(path, forDirectory string) (source, error) {
	in := source{reader: s.stdin, close: func() {}}
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return source{}, exit.Usagef("%w", err)
		}
		in.reader, in.close = file, func() { _ = file.Close() } // it was only read
	}
	file, isFile := in.reader.(*os.File)
	if !isFile {
		return in, nil
	}
	info, err := file.Stat()
	switch {
	case err != nil:
		in.close()
		return source{}, exit.Usagef("%w", err)
	case info.IsDir():
		in.close()
		return source{}, exit.Usagef("%s is a directory; store it with: %s", excerpt(path), forDirectory)
	case info.Mode().IsRegular():
		in.regular, in.size = file, info.Size()
	}
	return in, nil
}
