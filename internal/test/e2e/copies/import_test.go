//go:build unix && long

package copies

import (
	"os"
	"testing"
)

// importTwoCopies fills node1 and node2 with the same objects, imports them, and returns the list.
func (r *rig) importTwoCopies(keys []string) (list string) {
	for _, key := range keys {
		r.must(os.WriteFile(r.path("node1", key), content(key), 0o600))
		r.must(os.WriteFile(r.path("node2", key), content(key), 0o600))
	}
	list = r.list("node1")
	r.pipe(list, "import --node node1 -f -").Want(0)
	r.pipe(list, "import --node node2 -f -").Want(0)
	return list
}

func TestImportedCopiesStayUntilTheOperatorSaysOtherwise(t *testing.T) {
	r, keys := newRig(t, 3), numbered(0, 300)
	r.importTwoCopies(keys)
	r.settle(0)
	r.wantCopies(keys, 2)
	r.ctl("fsck").Want(0)
	if uploaded := r.write(keys); uploaded > 0 {
		t.Errorf("%d imported objects were no dedup hits", uploaded)
	}

	r.ctl("config set replicas 1").Want(2, "300 copies", "--yes")
	r.settle(0)
	r.wantCopies(keys, 2)
	r.ctl("config set replicas 1 --yes").Want(0)
	r.settle(0)
	r.wantCopies(keys, 1)
}

func TestImportSaysWhatItFound(t *testing.T) {
	r := newRig(t, 2)
	r.pipe("a 1\nb 1\n", "import --node node1 -f -").Want(0, "imported 2 objects", "unconfirmed")
	r.pipe("a 1\nc 1\n", "import --node node2 -f -").Want(0, "1 object: more copies than replicas")
}

func TestStatusCountsOnlyConfirmedCopies(t *testing.T) {
	r, keys := newRig(t, 2, "--replicas=2"), numbered(0, 20)
	list := r.importTwoCopies(keys)
	if s := r.status(); s.Survives.Nodes != 0 || s.Unconfirmed != 2*len(keys) {
		t.Errorf("on a list's word, the status is %+v", s)
	}
	r.pipe(list, "fsck --node node1 -f - --repair").Want(0, "confirmed 20")
	r.pipe(list, "fsck --node node2 -f - --repair").Want(0, "confirmed 20")
	if s := r.status(); s.Survives.Nodes != 1 || s.Unconfirmed != 0 {
		t.Errorf("after the inventories, the status is %+v", s)
	}
}

func TestAStaleListLosesNothing(t *testing.T) {
	r, keys := newRig(t, 3), numbered(0, 300)
	list := r.importTwoCopies(keys)
	kept, deleted := keys[:250], keys[250:]
	r.delete(deleted)
	r.settle(0)

	first, second := r.pipe(list, "import --node node1 -f -"), r.pipe(list, "import --node node2 -f -")
	r.pipe(list, "fsck --node node1 -f - --repair")
	r.ctl("config set tolerance 1").Want(0) // moves of what the list brought back would only find it lost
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
		r.must(os.Remove(r.path("node1", key)))
	}
	for _, key := range keys[50:] {
		r.must(os.Remove(r.path("node2", key)))
	}
	r.ctl("config set replicas 1 --yes").Want(0)
	r.settle(0)
	r.wantCopies(keys, 1)
}

func TestAJoinAmongImportedCopiesMovesTheMinimum(t *testing.T) {
	r, keys := newRig(t, 2, "--replicas=2"), numbered(0, 1500)
	r.importTwoCopies(keys)
	r.join()
	if m, least := r.settle(0), 2*len(keys)/3; float64(m.copies) > 1.03*float64(least) || m.copies < least*97/100 {
		t.Errorf("%d copies were made, and the minimum is %d", m.copies, least)
	}
	r.wantCopies(keys, 2)
}
