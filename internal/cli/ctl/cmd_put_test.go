package ctl

import (
	"bytes"
	"context"
	"crypto/sha256"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// largeObject does not fit in one message.
var largeObject = bytes.Repeat([]byte("0123456789"), 300_000)

// PutObject has a hit for a put that announces largeObject, and refuses any other.
func (f *fakeNode) PutObject(stream grpc.ClientStreamingServer[placerv1.PutObjectRequest, placerv1.PutObjectResponse]) error {
	first, err := stream.Recv()
	if sum := sha256.Sum256(largeObject); err != nil || first.GetSize() != uint64(len(largeObject)) || !bytes.Equal(first.GetSha256(), sum[:]) {
		return status.Error(codes.InvalidArgument, "the size and checksum were not announced")
	}
	return stream.SendAndClose(&placerv1.PutObjectResponse{Info: &placerv1.ObjectInfo{Key: first.GetKey(), Size: first.GetSize()}, Existed: true})
}

// GetObject has lost the key "lost", and breaks off after half of any other.
func (f *fakeNode) GetObject(request *placerv1.GetObjectRequest, stream grpc.ServerStreamingServer[placerv1.GetObjectResponse]) error {
	if request.GetKey() != "lost" && request.GetOffset() == 0 {
		if err := stream.Send(&placerv1.GetObjectResponse{Info: &placerv1.ObjectInfo{Key: request.GetKey(), Size: 8}, Data: []byte("half")}); err != nil {
			return err
		}
	}
	return status.Error(codes.DataLoss, "no good copy")
}

// Locate knows only the key "lost", and fails for any other.
func (f *fakeNode) Locate(_ context.Context, request *placerv1.LocateRequest) (*placerv1.LocateResponse, error) {
	if !bytes.Contains(request.GetPacked(), []byte("lost")) {
		return nil, status.Error(codes.FailedPrecondition, "the wrong etcd")
	}
	return &placerv1.LocateResponse{Columns: &placerv1.Columns{
		Outcomes: []byte{byte(placerv1.State_STATE_LOST)}, Sizes: []uint64{8}, Generations: []uint64{7}, HolderEnds: []uint32{0},
	}}, nil
}

func writeTempFile(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestPutAnnouncesAFileAndOutlivesAFailedLocate(t *testing.T) {
	r := startFakeNode(t).run(t, "", "put", "-ojson", "k", writeTempFile(t, largeObject))
	r.want(t, 0, `"k" is stored, but its nodes are not known: .*the wrong etcd`)
	if want := `{"key":"k","size":3000000,"nodes":[],"status":"exists"}` + "\n"; r.stdout != want {
		t.Errorf("got %q, want %q", r.stdout, want)
	}
}

func TestPutTakesOnlyTheUnreadPartOfStdin(t *testing.T) {
	stdin, err := os.Open(writeTempFile(t, append([]byte("header\n"), largeObject...)))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = stdin.Close() }()
	if _, err := io.CopyN(io.Discard, stdin, 7); err != nil {
		t.Fatal(err)
	}
	startFakeNode(t).main(t.Context(), stdin, io.Discard, "put", "k", "-").want(t, 0, "is stored")
}

func TestAnInterruptEndsAPutWhoseStdinIsSilent(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	stdin, w := io.Pipe()
	defer func() { _ = w.Close() }()
	go func() {
		_, _ = w.Write([]byte("a start")) // it returns once the put is reading
		interrupt()
	}()
	startFakeNode(t).main(ctx, stdin, io.Discard, "put", "k", "-").want(t, 130, "interrupted")
}

func TestAFailedGetLeavesTheFileAsItWas(t *testing.T) {
	f, path := startFakeNode(t), writeTempFile(t, []byte("old"))
	for key, code := range map[string]int{"broken": 3, "lost": 1} {
		f.run(t, "", "get", key, "-O", path).want(t, code, "no good copy")
		data, err := os.ReadFile(path)
		if left, _ := os.ReadDir(filepath.Dir(path)); err != nil || string(data) != "old" || len(left) != 1 {
			t.Errorf("%s: the file has %q, %v, and the folder %v", key, data, err, left)
		}
	}
	if r := f.run(t, "", "get", "broken"); r.code != 3 || !strings.HasPrefix(r.stdout, "half") {
		t.Errorf("to stdout: got %+v", r)
	}
}
