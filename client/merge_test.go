//go:build unix

package client_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/server"
	"github.com/placer/placer/internal/testcluster"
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
	addrs := testcluster.Start(t, 2, server.Config{Capacity: 1 << 30}).Addrs()
	for name, options := range map[string][]client.Option{"merged": nil, "apart": {client.WithoutMerging()}} {
		var calls atomic.Int64
		c, err := client.New(addrs, append(options, client.WithTimeout(patient), client.WithDialOptions(grpc.WithUnaryInterceptor(
			func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
				calls.Add(1)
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
		if asked, sent := int64((3*callers-4)*lives), calls.Load(); name == "merged" && sent >= asked || name == "apart" && sent != asked {
			t.Errorf("%s: %d calls became %d", name, asked, sent)
		}
	}
}
