//go:build unix

package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// oneLife takes a key through its life, a call for each step.
func oneLife(ctx context.Context, c *client.Client, namespace string, o client.Object) error {
	reserved, err := c.Reserve(ctx, namespace, []client.Object{o})
	if err != nil {
		return err
	}
	committed, err := c.Commit(ctx, namespace, []client.Reservation{{Key: o.Key, Generation: reserved[0].Generation}})
	if err != nil {
		return err
	}
	located, err := c.Locate(ctx, namespace, []string{o.Key})
	if err != nil {
		return err
	}
	if r := located[0]; reserved[0].Status != client.Reserved || committed[0].Status != client.Committed ||
		r.Namespace != namespace || r.Key != o.Key || r.Size != o.Size || r.State != client.StateStored {
		return fmt.Errorf("%v gave %v, %v and %v", o, reserved, committed, located)
	}
	return nil
}

func TestConcurrentCallersShareCallsButNotErrors(t *testing.T) {
	t.Parallel()
	const callers, lives = 32, 10
	addrs := testcluster.Start(t, 2, node.Config{Capacity: 1 << 30}).Addrs()
	for name, options := range map[string][]client.Option{"merged": nil, "apart": {client.WithoutMerging()}} {
		var calls atomic.Int64
		c, err := client.New(addrs, append(options, client.WithTimeout(patient), client.WithDialOptions(grpc.WithUnaryInterceptor(
			func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
				if !strings.HasSuffix(method, "/GetCluster") {
					calls.Add(1)
				}
				return invoke(ctx, method, in, out, conn, opts...)
			})))...)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = c.Close() })
		var wg sync.WaitGroup
		for caller := range callers {
			wg.Go(func() {
				namespace := fmt.Sprint(name, caller%2)
				for life := range lives {
					o, want, mention := client.Object{Key: fmt.Sprint(caller/2, "/", life), Size: uint64(caller)}, error(nil), ""
					switch caller {
					case 0:
						o.Key, want, mention = "\n", client.ErrInvalid, "key 1 of"
					case 1:
						o.Size, want, mention = 1<<40, client.ErrFull, o.Key
					}
					if err := oneLife(t.Context(), c, namespace, o); !errors.Is(err, want) || !strings.Contains(fmt.Sprint(err), mention) {
						t.Errorf("%s: caller %d wants %v, got %v", name, caller, want, err)
					}
				}
			})
		}
		wg.Wait()
		// The bad key is never sent, and the object that fits nowhere is only reserved.
		if asked, sent := int64((3*(callers-2)+1)*lives), calls.Load(); name == "merged" && sent >= asked || name == "apart" && sent != asked {
			t.Errorf("%s: %d calls became %d", name, asked, sent)
		}
	}
}

func TestConcurrentPutsShareCallsButNotAnswers(t *testing.T) {
	t.Parallel()
	const callers, turns = 16, 6
	var merged atomic.Bool
	ctx, c := t.Context(), editing(t, testcluster.Start(t, 2, node.Config{}).Addrs(), func(message any) {
		if m, is := message.(*placerv1.PutObjectsRequest); is && len(m.GetBlobs()) > 1 {
			merged.Store(true)
		}
	})
	read := func(key string, opts client.GetOptions) ([]byte, error) {
		r, err := c.Get(ctx, "", key, opts)
		if err != nil {
			return nil, err
		}
		data, err := io.ReadAll(r)
		return data, errors.Join(err, r.Close())
	}
	var wg sync.WaitGroup
	for caller := range callers {
		wg.Go(func() {
			for turn := range turns {
				// Three of the large ones fill a merged call, and the last needs a stream.
				key, size := fmt.Sprint(caller, "/", turn), []int{0, 1, 70_000, 900_000, 1_100_000}[caller%5]
				data := bytes.Repeat([]byte{byte(caller*turns + turn)}, size)
				put, err := c.Put(ctx, "", key, bytes.NewReader(data), client.PutOptions{})
				if err != nil || put.Key != key || put.Status != client.Committed {
					t.Errorf("%s: put gave %+v, %v", key, put, err)
				}
				if _, err := c.Put(ctx, "", key, strings.NewReader("other"), client.PutOptions{}); !errors.Is(err, client.ErrConflict) {
					t.Errorf("%s: other bytes gave %v", key, err)
				}
				if got, err := read(key, client.GetOptions{Checksum: put.Checksum}); err != nil || !bytes.Equal(got, data) {
					t.Errorf("%s: got %d bytes, %v", key, len(got), err)
				}
				_, wrongSum := read(key, client.GetOptions{Checksum: client.Checksum{1}})
				if _, missing := read(key+"?", client.GetOptions{}); !errors.Is(wrongSum, client.ErrNotFound) || !errors.Is(missing, client.ErrNotFound) {
					t.Errorf("%s: another checksum gave %v, and another key %v", key, wrongSum, missing)
				}
			}
		})
	}
	wg.Wait()
	if !merged.Load() {
		t.Error("no puts were merged")
	}
}
