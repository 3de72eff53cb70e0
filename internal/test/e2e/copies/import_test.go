//go:build unix && long

package copies

import (
	"os"
	"testing"
)

// importTwoCopies fills node1 and node2 with the same objects, imports them, and returns the list.
func (r *rig) importTwoCopies(keys []string) (list string) {
	for _, key := range keys {
		r.Check(r.files.Write("node1", key, content(key)))
		r.Check(r.files.Write("node2", key, content(key)))
	}
	list = r.list("node1")
	r.PipeJSON(list, "import --node node1 -f -").Want(0)
	r.PipeJSON(list, "import --node node2 -f -").Want(0)
	return list
}

func TestImportedCopiesStayUntilTheOperatorSaysOtherwise(t *testing.T) {
	r, keys := newRig(t, 3), numbered(0, 300)
	r.importTwoCopies(keys)
	r.settle(0)
	r.wantCopies(keys, 2)
	r.JSON("fsck").Want(0)
	if uploaded := r.write(keys); uploaded > 0 {
		t.Errorf("%d imported objects were no dedup hits", uploaded)
	}

	r.JSON("config set replicas 1").Want(2, "300 copies", "--yes")
	r.settle(0)
	r.wantCopies(keys, 2)
	r.JSON("config set replicas 1 --yes").Want(0)
	r.settle(0)
	r.wantCopies(keys, 1)
}

func TestImportSaysWhatItFound(t *testing.T) {
	r := newRig(t, 2)
	r.PipeJSON("a 1\nb 1\n", "import --node node1 -f -").Want(0, "imported 2 objects", "unconfirmed")
	r.PipeJSON("a 1\nc 1\n", "import --node node2 -f -").Want(0, "1 object: more copies than replicas")
}

func TestStatusCountsOnlyConfirmedCopies(t *testing.T) {
	r, keys := newRig(t, 2, "--replicas=2"), numbered(0, 20)
	list := r.importTwoCopies(keys)
	if s := r.Status(); s.Survives.Nodes != 0 || s.Unconfirmed != 2*len(keys) {
		t.Errorf("on a list's word, the status is %+v", s)
	}
	r.PipeJSON(list, "fsck --node node1 -f - --repair").Want(0, "confirmed 20")
	r.PipeJSON(list, "fsck --node node2 -f - --repair").Want(0, "confirmed 20")
	if s := r.Status(); s.Survives.Nodes != 1 || s.Unconfirmed != 0 {
		t.Errorf("after the inventories, the status is %+v", s)
	}
}

func TestAStaleListLosesNothing(t *testing.T) {
	r, keys := newRig(t, 3), numbered(0, 300)
	list := r.importTwoCopies(keys)
	kept, deleted := keys[:250], keys[250:]
	r.delete(deleted)
	r.settle(0)

	r.JSON("config set tolerance 1").Want(0) // moves of what the list brings back would only find it lost
	first, second := r.PipeJSON(list, "import --node node1 -f -"), r.PipeJSON(list, "import --node node2 -f -")
	r.PipeJSON(list, "fsck --node node1 -f - --repair")
	r.settle(0)
	r.wantCopies(kept, 2)
	first.Want(1, "stale")
	second.Want(1, "stale")
	if uploaded := r.write(deleted); uploaded != len(deleted) {
		t.Errorf("only %d of %d deleted objects had to be uploaded again", uploaded, len(deleted))
	}
	r.wantCopies(deleted, 2)
}

func TestAFalseHolderJustifiesNoDrop(t *testing.T) {
	r, keys := newRig(t, 2, "--replicas=2"), numbered(0, 100)
	r.write(keys)
	for _, key := range keys[:50] {
		r.Check(os.Remove(r.files.Path("node1", key)))
	}
	for _, key := range keys[50:] {
		r.Check(os.Remove(r.files.Path("node2", key)))
	}
	r.JSON("config set replicas 1 --yes").Want(0)
	r.settle(0)
	r.wantCopies(keys, 1)
}

func TestAJoinAmongImportedCopiesMovesTheMinimum(t *testing.T) {
	r, keys := newRig(t, 2, "--replicas=2"), numbered(0, 1500)
	r.importTwoCopies(keys)
	r.join()
	if made, least := r.settle(0), 2*len(keys)/3; float64(made) > 1.03*float64(least) || made < least*97/100 {
		t.Errorf("%d copies were made, and the minimum is %d", made, least)
	}
	r.wantCopies(keys, 2)
}
