package files_test

import (
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/files"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
)

func TestStore(t *testing.T) {
	c := testcluster.Start(t, 2, node.Config{})
	files.RunStoreTests(t, c.Addrs(), func() *client.Client { return c.Client() })
}
