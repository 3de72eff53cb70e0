package files

import (
	"errors"
	"fmt"
	"strings"

	"github.com/placer/placer/client"
)

func testLayout(b bench) {
	ctx := b.Context()
	f := b.put("file", randomBytes(1, 3<<20))
	layout := func(limit int) *Layout { return must(b.Layout(ctx, "file", limit, nil))(b) }
	if l := layout(1000); l.Located != f.Chunks || l.Size != f.Size || l.Problem != "" {
		b.Errorf("a file of %d chunks has the layout %+v", f.Chunks, l)
	}
	if l := layout(10); l.Located != 10 || l.Chunks != f.Chunks {
		b.Errorf("with a limit of 10, the layout is %+v", l)
	}
	if _, err := b.Layout(ctx, "other", 10, nil); !errors.Is(err, ErrNotFound) {
		b.Errorf("a name without a file gives %v", err)
	}
	if l := must(b.Layout(ctx, "file", 10, []string{"node1", "node2"}))(b); !strings.HasPrefix(l.Problem, "no live node has its manifest") {
		b.Errorf("with no node alive, the layout is %+v", l)
	}

	chunk := must(b.children(ctx, f.root, 1))(b)[0]
	for _, c := range []struct {
		gone ref
		want string
	}{{chunk, "1 chunk"}, {f.root[0], "1 page of its index"}} {
		must(b.client.Delete(ctx, b.namespace, []string{c.gone.key()}, client.DeleteOptions{FileChunks: true}))(b)
		if l := layout(1000); l.Problem != fmt.Sprint("no copy is left of ", c.want) {
			b.Errorf("without %s, the layout is %+v", c.want, l)
		}
	}
}
