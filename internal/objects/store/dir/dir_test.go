package dir

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/stream"
	"github.com/placer/placer/internal/test/testproc"
)

func put(t *testing.T, s *Store, name, content string) error {
	return s.Put(t.Context(), name, uint64(len(content)), strings.NewReader(content))
}

func list(t *testing.T, s *Store) (names []string, err error) {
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
	temps := filepath.Join(top, tempFolder)
	testproc.Check(t, os.Mkdir(temps, 0o777), os.WriteFile(filepath.Join(temps, "left"), nil, 0o666))
	s := New(top)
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
	testproc.Check(t, put(t, New(top), "a/b", ""))
	for name, want := range map[string]os.FileMode{"a": 0o775, "a/b": 0o664} {
		if got := testproc.Must(os.Stat(filepath.Join(top, name))).Mode().Perm(); got != want {
			t.Errorf("%s has mode %o, want %o", name, got, want)
		}
	}
}

func TestLinksAndPipesAreNoFiles(t *testing.T) {
	top, outside := t.TempDir(), filepath.Dir(testproc.TempFile(t, "file", "outside"))
	s := New(top)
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
	s := New(top)
	testproc.Check(t, put(t, s, "a", strings.Repeat("x", 4*bufferSize)))
	body, _, err := s.Get(t.Context(), "a", 0, 0)
	testproc.Check(t, err, os.Truncate(top+"/a", 10))
	defer release(body)
	if _, err := io.ReadAll(body); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}

func TestAnEmptyMountPointIsNoEmptyStore(t *testing.T) {
	// Pointing a link elsewhere looks the same as unmounting, and leaves the disk to its harness.
	mountPoint, top := filepath.Dir(testproc.NewDisk(t, 16<<20).Dir), filepath.Join(t.TempDir(), "top")
	pointAt := func(target string) { testproc.Check(t, os.RemoveAll(top), os.Symlink(target, top)) }
	pointAt(mountPoint)
	s := New(top)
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
	s := New(testproc.NewDisk(t, 16<<20).Dir)
	testproc.Check(t, put(t, s, "a", "kept"))
	if err := put(t, s, "a", strings.Repeat("x", 16<<20)); !errors.Is(err, store.ErrFull) {
		t.Errorf("got %v", err)
	}
	if size, err := s.Stat(t.Context(), "a"); size != 4 || err != nil {
		t.Errorf("the size is %d, %v", size, err)
	}
}

func TestAChangeThatHangsIsUnansweredOrNeverHappens(t *testing.T) {
	s := New(t.TempDir())
	for _, hangsInside := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var c change
			thaw, happened := make(chan struct{}), false
			_, err := inTop(t.Context(), s, func(_ context.Context, _ *stream.Watchdog, top *os.Root) (int, error) {
				if !hangsInside {
					<-thaw
				}
				return 0, c.apply(top, func() error {
					<-thaw
					happened = true
					return nil
				})
			})
			err = c.outcome(err)
			close(thaw)
			synctest.Wait()
			if !errors.Is(err, stream.ErrStalled) || errors.Is(err, store.ErrUnanswered) != hangsInside || happened != hangsInside || s.abandoned.Load() != 0 {
				t.Errorf("hanging inside=%t gives %v, and happened=%t", hangsInside, err, happened)
			}
		})
	}
}
