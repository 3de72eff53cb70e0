package directory

import (
	"errors"
	"testing"

	"github.com/placer/placer/internal/test/etcdtest"
)

func TestTheFirstManagedNamespaceEndsTheWait(t *testing.T) {
	w := newWorld(t, 1, 1)
	h, other := w.home(), w.home()
	// The namespace comes between the wait's look at etcd and the answer to that.
	h.link.Intercept(func(_ etcdtest.Request, send func() error) error {
		err := send()
		_, failed := other.registerNamespace(t.Context(), "kept", managed)
		return errors.Join(err, failed)
	})
	for range 2 {
		if !h.AwaitManaged(t.Context()) {
			t.Fatal("the wait missed it")
		}
	}
}
