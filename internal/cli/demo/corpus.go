package demo

import (
	"archive/tar"
	"bytes"
	"context"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/placer/placer/internal/cli/exit"
)

// These keep the demo short and small, whatever it is pointed at.
const (
	readTime  = 4 * time.Second
	mostBytes = 64 << 20
)

// corpus is some files, packed as a tar archive.
type corpus struct {
	archive           []byte
	files, unreadable int
	partial           bool
}

// defaultPath is Go's source tree or, on a machine without Go, this program.
func defaultPath(ctx context.Context) (string, error) {
	root, err := exec.CommandContext(ctx, "go", "env", "GOROOT").Output()
	if err != nil {
		return os.Executable()
	}
	return filepath.Join(strings.TrimSpace(string(root)), "src"), nil
}

func readCorpus(ctx context.Context, root string) (*corpus, error) {
	resolved, err := filepath.EvalSymlinks(root)
	if err != nil {
		return nil, exit.Usagef("%w", err)
	}
	var packed bytes.Buffer
	c, archive, deadline, content := new(corpus), tar.NewWriter(&packed), time.Now().Add(readTime), 0
	err = filepath.WalkDir(resolved, func(path string, entry fs.DirEntry, err error) error {
		if packed.Len() >= mostBytes || time.Now().After(deadline) {
			c.partial = true
			return fs.SkipAll
		}
		if err == nil && !entry.Type().IsRegular() {
			return ctx.Err()
		}
		var data []byte
		room := mostBytes - packed.Len()
		if err == nil {
			data, err = readStart(path, room)
		}
		if err != nil {
			c.unreadable++
			return ctx.Err()
		}
		c.files, c.partial, content = c.files+1, len(data) == room, content+len(data)
		return pack(archive, "."+filepath.ToSlash(strings.TrimPrefix(path, resolved)), data)
	})
	if err != nil {
		return nil, err
	}
	if content == 0 {
		return nil, exit.Usagef("%s has no readable file with anything in it", root)
	}
	err = archive.Close()
	c.archive = packed.Bytes()
	return c, err
}

func readStart(path string, most int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }() // it was only read
	return io.ReadAll(io.LimitReader(file, int64(most)))
}

func pack(archive *tar.Writer, name string, data []byte) error {
	if err := archive.WriteHeader(&tar.Header{Name: name, Size: int64(len(data)), Mode: 0o644}); err != nil {
		return err
	}
	if _, err := archive.Write(data); err != nil {
		return err
	}
	return archive.Flush()
}

// backup is an archive to store, in two parts.
type backup struct {
	title, name string
	start, rest []byte
}

func (b backup) open() io.Reader {
	return io.MultiReader(bytes.NewReader(b.start), bytes.NewReader(b.rest))
}

// backups returns the archive, and another in which every byte has moved.
func (c *corpus) backups() ([]backup, error) {
	var note bytes.Buffer
	err := pack(tar.NewWriter(&note), "./note.txt", []byte("This file is new on Tuesday.\n"))
	return []backup{
		{"First backup", "monday.tar", nil, c.archive},
		{"The same files again, behind a new one", "tuesday.tar", note.Bytes(), c.archive},
	}, err
}
