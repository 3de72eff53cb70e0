package nowait

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func noise(n int) []byte {
	data := make([]byte, n)
	must(rand.NewChaCha8([32]byte{}).Read(data))
	return data
}

func pair(t *testing.T) (near, far net.Conn) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	near, far = Conn(must(net.Dial("tcp", listener.Addr().String()))), Conn(must(listener.Accept()))
	t.Cleanup(func() { _, _, _ = listener.Close(), near.Close(), far.Close() })
	return near, far
}

func TestMoreThanASocketHoldsArrivesWhole(t *testing.T) {
	near, far := pair(t)
	data, sent := noise(24<<20), make(chan error)
	go func() {
		n, err := near.Write(data[:12<<20])
		if all, gathers := near.(Gatherer); gathers && err == nil {
			err = all.WriteAll(append(slices.Collect(slices.Chunk(data[n:], 5003)), nil))
		} else if err == nil {
			_, err = near.Write(data[n:])
		}
		sent <- errors.Join(err, near.Close())
	}()
	got, err := io.ReadAll(far)
	if err = errors.Join(err, <-sent); err != nil || !bytes.Equal(got, data) {
		t.Errorf("got %d bytes of %d, or others: %v", len(got), len(data), err)
	}
}

func TestErrorsAreThoseOfPackageNet(t *testing.T) {
	near, far := pair(t)
	if err := errors.Join(near.SetReadDeadline(time.Now()), far.Close()); err != nil {
		t.Fatal(err)
	}
	_, late := near.Read(make([]byte, 1))
	_, closed := far.Read(make([]byte, 1))
	if !os.IsTimeout(late) || !errors.Is(closed, net.ErrClosed) {
		t.Errorf("past a deadline: %v; after closing: %v", late, closed)
	}
	var broken error
	for broken == nil {
		_, broken = near.Write([]byte("nobody listens"))
	}
	if _, is := errors.AsType[*net.OpError](broken); !is {
		t.Errorf("a write to a closed peer: %#v", broken)
	}
}

func TestReadAtEndsAsAFileDoes(t *testing.T) {
	path, data := filepath.Join(t.TempDir(), "file"), noise(10_000)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	f := must(os.Open(path))
	t.Cleanup(func() { _ = f.Close() })
	for _, c := range [][2]int{{0, 10_000}, {5000, 100}, {9000, 2000}, {10_000, 1}, {20_000, 1}, {3, 0}, {-1, 5}} {
		got, want := make([]byte, c[1]), make([]byte, c[1])
		n, err := ReadAt(f, got, int64(c[0]))
		wantN, wantErr := f.ReadAt(want, int64(c[0]))
		if n != wantN || (err == nil) != (wantErr == nil) || errors.Is(err, io.EOF) != errors.Is(wantErr, io.EOF) || !bytes.Equal(got, want) {
			t.Errorf("%d bytes at %d: got %d, %v; want %d, %v", c[1], c[0], n, err, wantN, wantErr)
		}
	}
}
