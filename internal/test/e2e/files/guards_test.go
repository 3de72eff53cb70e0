//go:build unix && long

package files

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/placer/placer/internal/test/testproc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// relay passes unary calls on to a node, even if their caller has died. It calls
// before ahead of each put of a manifest, and after once the node has answered that.
func relay(t *testing.T, n *testproc.Node, before, after func()) (addr string) {
	conn, err := grpc.NewClient(n.Addr, grpc.WithTransportCredentials(insecure.NewCredentials()))
	testproc.Check(t, err)
	server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		var in, out emptypb.Empty // they keep the fields that they do not know
		if err := stream.RecvMsg(&in); err != nil {
			return err
		}
		method, _ := grpc.MethodFromServerStream(stream)
		if method == placerv1.ObjectService_PutObjects_FullMethodName && strings.Contains(string(in.ProtoReflect().GetUnknown()), ".file/") {
			before()
			defer after()
		}
		headers, _ := metadata.FromIncomingContext(stream.Context())
		if err := conn.Invoke(metadata.NewOutgoingContext(context.WithoutCancel(stream.Context()), headers), method, &in, &out); err != nil {
			return err
		}
		return stream.SendMsg(&out)
	}))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testproc.Check(t, err)
	go func() { _ = server.Serve(listener) }() // it ends with Stop
	t.Cleanup(func() {
		server.Stop()
		_ = conn.Close()
	})
	return listener.Addr().String()
}

func TestAnAbandonedFirstPutLeavesNoFile(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2)
	kept, data := randomBytes(1, 1<<20), randomBytes(2, 1<<20)
	c.Ctl(string(kept), "file", "put", "-", "--name=kept").Want(0)

	// The manifest is on its way when a collection abandons its put, and it arrives after the put has died.
	publishing, resume, arrived := make(chan struct{}), make(chan struct{}), make(chan struct{})
	addr := relay(t, c.Nodes[0], sync.OnceFunc(func() {
		close(publishing)
		<-resume
	}), sync.OnceFunc(func() { close(arrived) }))
	cmd := testproc.CtlCommand(t, []string{addr}, "file", "put", "-", "--name=first")
	cmd.Stdin = strings.NewReader(string(data))
	put := testproc.Spawn(t, "file put", cmd)
	put.Await(func() error {
		select {
		case <-publishing:
			return nil
		default:
			return errors.New("the put has sent no manifest")
		}
	})
	if got := ctlJSON[collectionJSON](c, nil, "file", "gc", "--abandon-after=0s"); got.DeletedChunks == 0 {
		t.Fatalf("the collection gave %+v", got)
	}
	put.Kill()
	close(resume)
	<-arrived

	c.Ctl("", "file", "get", "first").Want(1, "no such file")
	c.Ctl("", "file", "check", "--deep").Want(0, "checked 1 file,")
	c.Ctl("", "file", "gc").Want(0)
	c.Ctl(string(data), "file", "put", "-", "--name=first").Want(0)
	wantFile(t, c, "first", data)
	wantFile(t, c, "kept", kept)
}

func TestOnlyFileGCDeletesChunks(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2)
	data, own := randomBytes(1, 1<<20), strings.Repeat("ab", 32)
	c.Ctl(string(data), "file", "put", "-", "--name=f").Want(0)
	var chunks []string
	for _, r := range testproc.Lines[struct{ Key string }](c.Ctl("", "-n", "files", "-o", "json", "ls").Want(0)) {
		chunks = append(chunks, r.Key)
	}
	chunks = slices.DeleteFunc(chunks, func(key string) bool { return strings.HasPrefix(key, ".") })

	c.Ctl("", "-n", "files", "delete", chunks[0]).Want(1, "placerctl file gc")
	request(t, c.Nodes[0], 403, "DELETE", "/objects/files/"+chunks[1], nil)
	// This is a collector for other objects, which knows nothing of manifests.
	epoch := strings.TrimSpace(c.Ctl("", "-n", "files", "gc", "begin").Want(0).Stdout)
	c.Ctl("", append([]string{"-n", "files", "delete", "--unused-since", epoch}, chunks...)...).Want(1, "placerctl file gc")
	wantFile(t, c, "f", data)

	request(t, c.Nodes[0], 201, "PUT", "/objects/files/"+own, strings.NewReader("not a chunk"))
	c.Ctl("", "-n", "files", "delete", own).Want(0)
	c.Ctl("", "file", "rm", "f").Want(0)
	if got := ctlJSON[collectionJSON](c, nil, "file", "gc"); got.DeletedChunks != uint64(len(chunks)) {
		t.Errorf("of %d chunks, the collection gave %+v", len(chunks), got)
	}
}
