package dir_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/dir"
	"github.com/placer/placer/internal/test/testproc"
)

func put(t *testing.T, s *dir.Store, name, content string) error {
	return s.Put(t.Context(), name, uint64(len(content)), strings.NewReader(content))
}

func list(t *testing.T, s *dir.Store) (names []string, err error) {
	for file, err := range s.List(t.Context(), "") {
		if err != nil {
			return nil, err
		}
		names = append(names, file.Name)
	}
	return names, nil
}

func TestLeftoversGoAtTheFirstPutAndNoSooner(t *testing.T) {
	top := t.TempDir()
	temps := filepath.Join(top, ".placer-tmp")
	testproc.Check(t, os.Mkdir(temps, 0o777), os.WriteFile(filepath.Join(temps, "left"), nil, 0o666))
	s := dir.New(top)
	if names, err := list(t, s); len(names) > 0 || err != nil {
		t.Errorf("listed %q, %v", names, err)
	}
	if _, err := s.Stat(t.Context(), "a"); !errors.Is(err, store.ErrNotExist) || len(testproc.Must(os.ReadDir(temps))) != 1 {
		t.Errorf("reading has removed the leftover, or gives %v", err)
	}
	err := s.Put(t.Context(), "a", 1, iotest.ErrReader(io.ErrClosedPipe))
	if left := testproc.Must(os.ReadDir(temps)); len(left) > 0 || err == nil {
		t.Errorf("a Put that gives %v leaves %v", err, left)
	}
}

func TestModesFollowTheUmask(t *testing.T) {
	top := t.TempDir()
	defer syscall.Umask(syscall.Umask(0o002))
	testproc.Check(t, put(t, dir.New(top), "a/b", ""))
	for name, want := range map[string]os.FileMode{"a": 0o775, "a/b": 0o664} {
		if got := testproc.Must(os.Stat(filepath.Join(top, name))).Mode().Perm(); got != want {
			t.Errorf("%s has mode %o, want %o", name, got, want)
		}
	}
}

func TestLinksAndPipesAreNoFiles(t *testing.T) {
	top, outside := t.TempDir(), filepath.Dir(testproc.TempFile(t, "file", "outside"))
	s := dir.New(top)
	testproc.Check(t, put(t, s, "real/file", "inside"), syscall.Mkfifo(top+"/pipe", 0o666),
		os.Symlink(outside, top+"/out"), os.Symlink("real", top+"/in"), os.Symlink(outside+"/file", top+"/link"))
	for _, name := range []string{"out/file", "in/file", "link", "pipe"} {
		if _, _, err := s.Get(t.Context(), name, 0, 0); !errors.Is(err, store.ErrNotExist) {
			t.Errorf("getting %s gives %v", name, err)
		}
		testproc.Check(t, s.Delete(t.Context(), name))
	}
	if names, err := list(t, s); len(names) != 1 || err != nil {
		t.Errorf("listed %q, %v", names, err)
	}
	for _, name := range []string{"out/file", "in/file"} {
		if err := put(t, s, name, "new"); !errors.Is(err, store.ErrBadName) {
			t.Errorf("putting %s gives %v", name, err)
		}
	}
	testproc.Check(t, put(t, s, "link", "in place of the link"))
	if got := testproc.Must(os.ReadFile(outside + "/file")); string(got) != "outside" {
		t.Errorf("the file outside holds %q", got)
	}
}

func TestAFileThatShrinksGivesNoEarlyEnd(t *testing.T) {
	top := t.TempDir()
	s := dir.New(top)
	testproc.Check(t, put(t, s, "a", strings.Repeat("x", 1<<20)))
	body, _, err := s.Get(t.Context(), "a", 0, 0)
	testproc.Check(t, err, os.Truncate(top+"/a", 10))
	defer func() { _ = body.Close() }() // it was only read
	if _, err := io.ReadAll(body); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}

func TestAnEmptyMountPointIsNoEmptyStore(t *testing.T) {
	// Pointing a link elsewhere looks the same as unmounting, and leaves the disk to its harness.
	mountPoint, top := filepath.Dir(testproc.NewDisk(t, 16<<20).Dir), filepath.Join(t.TempDir(), "top")
	pointAt := func(target string) { testproc.Check(t, os.RemoveAll(top), os.Symlink(target, top)) }
	pointAt(mountPoint)
	s := dir.New(top)
	testproc.Check(t, put(t, s, "a", "kept"))

	pointAt(t.TempDir())
	_, statErr := s.Stat(t.Context(), "a")
	_, listErr := list(t, s)
	for _, err := range []error{statErr, listErr, put(t, s, "a", "new"), s.Delete(t.Context(), "a")} {
		if !errors.Is(err, store.ErrRefused) {
			t.Errorf("got %v", err)
		}
	}

	pointAt(mountPoint)
	if size, err := s.Stat(t.Context(), "a"); size != 4 || err != nil {
		t.Errorf("afterwards the size is %d, %v", size, err)
	}
}

func TestAFullDiskKeepsTheOldFile(t *testing.T) {
	s := dir.New(testproc.NewDisk(t, 16<<20).Dir)
	testproc.Check(t, put(t, s, "a", "kept"))
	if err := put(t, s, "a", strings.Repeat("x", 16<<20)); !errors.Is(err, store.ErrFull) {
		t.Errorf("got %v", err)
	}
	if size, err := s.Stat(t.Context(), "a"); size != 4 || err != nil {
		t.Errorf("the size is %d, %v", size, err)
	}
}
