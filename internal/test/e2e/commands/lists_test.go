//go:build linux && long

package commands

import (
	"fmt"
	"os"
	"slices"
	"testing"
)

// bothWays runs a command on a list as a file and through a pipe.
func (r *rig) bothWays(list string, code int, message string, args ...string) {
	r.t.Helper()
	text, err := os.ReadFile(list)
	r.Check(err)
	r.Ctl("", slices.Concat(args, []string{"-f", list})...).Want(code, message)
	r.Ctl(string(text), slices.Concat(args, []string{"-f", "-"})...).Want(code, message)
}

func TestDeleteTakesOnlyTheKeysThatItsListNames(t *testing.T) {
	r := newRig(t, 1, 1)
	keys := []string{"notes", "notes 2023", "notes 2024", "10", "a", "sub/a"}
	r.store(keys...)
	for command, message := range map[string]string{
		"ls -d notes?*":        "where the key ends",
		"ls -d a notes?*":      "line 2",
		"du -b 'notes 2023'":   "du",
		"ls -R sub":            "ls -R",
		"printf 'notes,1\\n'":  "where the key ends",
		"printf 'key\\na \\n'": "spaces around",
	} {
		r.bothWays(r.listing(command), 2, message, "delete")
		r.bothWays(r.listing(command), 2, message, "lost", "--node", "node1")
	}
	r.wantCopies(1, keys...)

	r.ctl("delete -f", r.listing("echo key; ls -d notes?*")).Want(0)
	r.wantCopies(1, "notes", "10", "a", "sub/a")
}

func TestImportRecordsAListingWholeOrNotAtAll(t *testing.T) {
	r := newRig(t, 1, 1)
	keys := []string{"a.jpg", "notes 2023", "sub/my photo.jpg"}
	for _, key := range keys {
		r.Check(r.files.Write("node1", key, []byte(key)))
	}
	for command, message := range map[string]string{
		"ls -l":                   "ls -l",
		"find . -type f -ls":      "find -ls",
		"du -b a.jpg":             "size key",
		"echo size key; du -ab *": "may be a folder",
	} {
		r.bothWays(r.listing(command), 2, message, "import", "--node", "node1")
	}
	r.ctl("import --node node1 -f", r.listing(`seq -f 'k%g 1' 20000; echo bad`)).Want(2, "line 20001", "nothing was changed")
	if got := r.records("default"); len(got) > 0 {
		t.Fatalf("refused lists recorded %d objects, such as %v", len(got), got[0])
	}

	const mcFolder = `echo '{"status":"success","type":"folder","size":0,"key":"sub/"}'`
	for i, command := range []string{
		`find . -type f -printf '%P\t%s\n'`,
		`echo size key; find * -type f -exec du -b {} +`,
		`echo size key; find . -type f -printf '%9s %P\n'`,
		`echo date time size key; find . -type f -printf '2025-03-01 10:11:12 %10s %P\n'`,
		mcFolder + `; find . -type f -printf '{"status":"success","type":"file","size":%s,"key":"%P"}\n'`,
	} {
		namespace := fmt.Sprint("recipe", i)
		r.ctl("import --node node1 -n", namespace, "-f", r.listing(command)).Want(0)
		isFile := func(got record, key string) bool { return got.Key == key && got.Size == len(key) }
		if got := r.records(namespace); !slices.EqualFunc(got, keys, isFile) {
			t.Errorf("%s recorded %v", command, got)
		}
	}
}

func TestRepairWritesOffNoCopyThatIsListedInAnotherWay(t *testing.T) {
	r := newRig(t, 1, 1)
	keys := append(numbered("img", 12), "my pic", "sub/a")
	r.store(keys...)
	const encoded = `find . -type f -printf '"bucket","%P","%s"\n' | tr ' ' +`
	for command, message := range map[string]string{
		"echo Bucket, Key, Size; " + encoded:             "URL-encoded",
		"echo Key,Size; " + encoded + " | cut -d, -f2,3": "URL-encoded",
		"echo key; ls": "recursively",
	} {
		r.bothWays(r.listing(command), 2, message, "fsck", "--node", "node1", "--repair")
	}
	r.wantCopies(1, keys...)
	r.ctl("fsck --node node1 --repair -f", r.listing(`find . -type f -printf '%P\t%s\n'`)).Want(0, "they agree")
}

func TestForceWritesOffNoCopyWhoseNameWasCutShort(t *testing.T) {
	r := newRig(t, 1, 1)
	keys := []string{"notes 2023", "plans 2024"}
	r.store(keys...)
	r.ctl("fsck --node node1 --repair --force -f", r.listing("ls")).Want(2, "cut short")
	r.wantCopies(1, keys...)
}
