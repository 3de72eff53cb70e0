//go:build unix

package line

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/test/await"
	v1 "github.com/placer/placer/proto/placer/v1"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// rig is a gRPC server with lines, and a client of it.
type rig struct {
	v1.UnimplementedObjectServiceServer
	t      *testing.T
	addr   string
	lines  *Server
	server *grpc.Server
	pool   *Pool
	client v1.ObjectServiceClient
	// onLines counts the calls that came that way.
	onLines atomic.Int32
	// stat serves StatObject for any key but the empty one.
	stat func(context.Context) error
}

type setup struct {
	tls, noLines bool
	most         int
	silence      time.Duration
}

type token struct{}

func (token) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"authorization": "secret"}, nil
}

func (token) RequireTransportSecurity() bool { return false }

// offering does what package limit does for a node.
type offering struct {
	credentials.TransportCredentials
	lines *Server
}

func (o offering) ServerHandshake(socket net.Conn) (net.Conn, credentials.AuthInfo, error) {
	opened, info, err := o.TransportCredentials.ServerHandshake(socket)
	if err == nil && o.lines.Take(opened, info, uncounted{socket}) {
		err = credentials.ErrConnDispatched
	}
	return opened, info, err
}

type uncounted struct{ net.Conn }

func (uncounted) NoteProgress() {}

func start(t *testing.T, s setup) *rig {
	t.Parallel()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	r := &rig{t: t, addr: listener.Addr().String()}
	r.lines = NewServer(max(s.most, 1), func(ctx context.Context, in any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		r.onLines.Add(1)
		return handle(ctx, in)
	})
	serving, dialing := insecure.NewCredentials(), insecure.NewCredentials()
	config := Config{Takes: func(any) bool { return true }, Credentials: token{}}
	if s.tls {
		web := httptest.NewTLSServer(nil) // for its certificate
		web.Close()
		server, client := web.TLS.Clone(), web.Client().Transport.(*http.Transport).TLSClientConfig
		if server.NextProtos = []string{"h2", Protocol}; s.noLines {
			server.NextProtos = nil
		}
		serving, dialing, config.TLS = credentials.NewTLS(server), credentials.NewTLS(client), func(string) *tls.Config { return client }
	}
	if !s.noLines {
		serving = offering{serving, r.lines}
	}
	r.server, r.pool = grpc.NewServer(append(rpc.ServerOptions(), grpc.Creds(serving))...), NewPool(r.addr, config)
	if s.silence > 0 {
		r.pool.silence, r.lines.heartbeatInterval = s.silence, s.silence/20
	}
	v1.RegisterObjectServiceServer(r.server, r)
	v1.RegisterObjectServiceServer(r.lines, r)
	go func() { _ = r.server.Serve(listener) }() // until it is stopped
	conn := must(grpc.NewClient("passthrough:///"+r.addr, append(rpc.DialOptions(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxAnswer)),
		grpc.WithTransportCredentials(dialing), grpc.WithPerRPCCredentials(token{}), r.pool.DialOption())...))
	r.client = v1.NewObjectServiceClient(conn)
	t.Cleanup(func() {
		r.pool.Close()
		_ = conn.Close()
		r.lines.Stop()
		r.server.Stop()
	})
	return r
}

func (r *rig) StatObject(ctx context.Context, in *v1.StatObjectRequest) (*v1.StatObjectResponse, error) {
	if in.GetKey() == "" {
		return new(v1.StatObjectResponse), nil
	}
	return &v1.StatObjectResponse{Info: &v1.ObjectInfo{Key: in.GetKey()}}, r.stat(ctx)
}

// PutObjects answers with each blob's bytes where its checksum would be.
func (*rig) PutObjects(_ context.Context, in *v1.PutObjectsRequest) (*v1.PutObjectsResponse, error) {
	out := new(v1.PutObjectsResponse)
	for _, b := range in.GetBlobs() {
		out.Results = append(out.Results, &v1.PutResult{Info: &v1.ObjectInfo{Key: b.GetKey(), Sha256: bytes.Clone(b.GetData())}})
	}
	return out, nil
}

// GetObjects answers with each key, a thousand times over.
func (*rig) GetObjects(_ context.Context, in *v1.GetObjectsRequest) (*v1.GetObjectsResponse, error) {
	out := new(v1.GetObjectsResponse)
	for _, key := range in.GetKeys() {
		out.Results = append(out.Results, &v1.GetResult{Info: &v1.ObjectInfo{Key: key}, Data: bytes.Repeat([]byte(key), 1000)})
	}
	return out, nil
}

func (r *rig) ping() {
	r.t.Helper()
	if _, err := r.client.StatObject(r.t.Context(), new(v1.StatObjectRequest)); err != nil {
		r.t.Fatal(err)
	}
}

// warm returns once a line is idle, which the next call will use.
func (r *rig) warm() {
	r.t.Helper()
	await.Until(r.t, func() error {
		for before, n := r.onLines.Load(), 0; n < missesPerLine; n++ {
			if r.ping(); r.onLines.Load() > before {
				return nil
			}
		}
		return errors.New("no call has used a line")
	})
}

// onLine fails the test unless a call uses a line, and returns its error.
func (r *rig) onLine(ctx context.Context) error {
	r.t.Helper()
	before := r.onLines.Load()
	_, err := r.client.StatObject(ctx, &v1.StatObjectRequest{Key: "k"})
	if r.onLines.Load() == before {
		r.t.Errorf("the call went by gRPC, and ended with %v", err)
	}
	return err
}

// dial opens a line by hand.
func (r *rig) dial() conn {
	c := newConn(must(net.Dial("tcp", r.addr)))
	r.t.Cleanup(func() { _ = c.Close() })
	if err := errors.Join(c.sayHello(), c.awaitHello()); err != nil {
		r.t.Fatal(err)
	}
	return c
}

// next reads a frame that a server has sent.
func (c conn) next() []byte { return must(c.readBody(must(c.readLength(maxAnswer)))) }
