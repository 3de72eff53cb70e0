//go:build unix

package store_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/test/storeservers"
)

// TestContract holds every driver, on every real server, to what [store.Store] promises.
func TestContract(t *testing.T) {
	onEveryServer(t, func(t *testing.T, server *storeservers.Server) {
		for _, c := range []struct {
			name string
			test func(rig)
		}{
			{"whole-store", wholeStore}, // it comes first, while the store is empty
			{"round-trips", roundTrips},
			{"ranges", ranges},
			{"odd-names", oddNames},
			{"clashes", clashes},
			{"listings", listings},
			{"long-listing", longListing},
			{"failing-bodies", failingBodies},
			{"ended-context", endedContext},
			{"removed-folders", removedFolders},
			{"space", space},
			{"throttling", throttling},
			{"refusals", refusals},
			{"no-answer", noAnswer},
			{"broken-answers", brokenAnswers},
			{"ignored-ranges", ignoredRanges},
			{"parts", parts},
			{"quota", quota},
			{"wrong-credentials", wrongCredentials},
			{"missing-top", missingTop},
			{"killed-server", killedServer},
		} {
			t.Run(c.name, func(t *testing.T) { c.test(newRig(t, server, c.name+"/")) })
		}
	})
}

func wholeStore(r rig) {
	r.folder = ""
	r.wantListing("")
	names := []string{"top", "in/folder"}
	r.putAll(names)
	r.wantListing("", names...)

	const label = ".placer-store.json"
	r.wantNoFile(label)
	r.check(r.put(label, label))
	r.wantFile(label, label)
	if !r.is(storeservers.Nginx) { // it hides the name, and placer needs no listing to find its own files
		r.wantListing("", append(names, label)...)
	}

	want := r.server.URL + "/"
	if r.isS3() {
		want = "http://" + r.server.Addr + "/" + storeservers.Bucket + "/store/"
	}
	if got := r.store.URL(); got != strings.TrimRight(want, "/")+"/" {
		r.Errorf("the URL is %s, want %s", got, want)
	}
}

func roundTrips(r rig) {
	r.wantNoFile("a/b/c")
	r.check(r.delete("a/b/c"))
	for _, content := range []string{"first", noiseOf(3<<20 + 1), "", "shorter"} {
		r.check(r.put("a/b/c", content))
		r.wantFile("a/b/c", content)
	}
	r.check(r.delete("a/b/c"), r.delete("a/b/c"))
	r.wantNoFile("a/b/c")

	// A server may take these for a folder's index, or for something to unpack.
	for _, name := range []string{"page.html", "index.html", "packed.gz"} {
		r.check(r.put(name, "<html>"))
		r.wantFile(name, "<html>")
	}

	body := strings.NewReader("skipped, kept, and left")
	_, err := body.Seek(9, io.SeekStart)
	r.check(err, r.store.Put(r.Context(), r.folder+"middle", 4, body))
	r.wantFile("middle", "kept")
}

func ranges(r rig) {
	r.check(r.put("digits", "0123456789"), r.put("empty", ""))
	for _, c := range []struct {
		offset, length uint64
		want           string
	}{
		{0, 1, "0"}, {0, 10, "0123456789"}, {3, 4, "3456"}, {9, 1, "9"}, {7, 0, "789"}, {7, 100, "789"},
		{10, 0, ""}, {10, 5, ""}, {11, 0, ""}, {2, math.MaxUint64, "23456789"}, {math.MaxUint64, 2, ""},
	} {
		if got, size, err := r.get("digits", c.offset, c.length); got != c.want || size != 10 || err != nil {
			r.Errorf("%d bytes from %d are %q of %d, %v; want %q of 10", c.length, c.offset, got, size, err, c.want)
		}
		if got, size, err := r.get("empty", c.offset, c.length); got != "" || size != 0 || err != nil {
			r.Errorf("%d bytes from %d of an empty file are %q of %d, %v", c.length, c.offset, got, size, err)
		}
	}
	_, _, err := r.get("missing", 3, 4)
	r.want(store.ErrNotExist, err)
}

func oddNames(r rig) {
	anywhere := []string{
		"a b", "a+b", "a%20b", "a%2Fb", "a%252Fb", "a／b", "100%", "a", "A", "a ", " a", "a.", "a．", "．", "．．",
		`&<>"'`, "&amp;", "]]>", "a#b", "a?b", "a;b", "a?b=c&d", "*:|~=,@$!()[]{}^`",
		"caf\u00e9", "\u00c5", "日本語", "😀", "\ufffd", "\uffff", "a\u00a0", "a.0000000001",
		strings.Repeat("x", 255), strings.Repeat("x", 254), strings.Repeat("語", 85),
	}
	dotted := []string{".a", "..a", "...", ".placer-store.json"}
	notNFC := []string{"cafe\u0301", "\u212b"}
	rewritten := []string{"‛", "‛a", "‛‛a", "‛．", "a␀", "a␁", "a␡"}

	var held, refused []string
	try := func(parts []string, holds bool) {
		for _, part := range parts {
			for _, name := range []string{"file/" + part, "folder/" + part + "/f"} {
				err := r.put(name, name)
				if holds {
					r.check(err)
					held = append(held, name)
				} else {
					r.want(store.ErrBadName, err)
					refused = append(refused, name)
				}
			}
		}
	}
	try(anywhere, true)
	try(dotted, !r.is(storeservers.Nginx))
	try(notNFC, !r.is(storeservers.Rclone))
	try(rewritten, r.isS3() || r.is(storeservers.Dir))
	// It is as long as a name may be, which leaves S3 no room for a prefix.
	longest := strings.Repeat(strings.Repeat("y", 199)+"/", 5)
	longest += strings.Repeat("z", 1024-len(r.folder+longest))
	if err := r.put(longest, longest); r.isS3() {
		r.want(store.ErrBadName, err)
		refused = append(refused, longest)
	} else {
		r.check(err)
		held = append(held, longest)
	}

	for _, name := range refused {
		r.wantNoFile(name)
		r.check(r.delete(name))
	}
	r.wantListing("", held...)
	for _, name := range held {
		r.wantFile(name, name) // so no earlier Put or Delete has touched it
		if folder, inFolder := strings.CutSuffix(name, "/f"); inFolder {
			r.wantListing(folder+"/", name)
			r.wantNoFile(folder)
		}
		r.check(r.delete(name))
	}
	r.wantListing("")
}

func clashes(r rig) {
	held := []string{"folder/inside", "file"}
	r.putAll(held)
	for _, name := range []string{"folder", "file/below", "file/far/below"} {
		r.wantNoFile(name)
		r.check(r.delete(name))
		err := r.put(name, name)
		if r.is(storeservers.Garage) {
			r.check(err)
			r.wantFile(name, name)
			r.wantListing("", append(held, name)...)
		} else {
			r.want(store.ErrBadName, err)
		}
		r.check(r.delete(name))
		r.wantNoFile(name)
	}
	r.wantFile("folder/inside", "folder/inside")
	r.wantFile("file", "file")
	r.wantListing("", held...)
	r.wantListing("file/")

	r.check(r.delete("file"), r.put("file/below", "now a folder"))
	r.wantFile("file/below", "now a folder")

	// Over WebDAV, nothing can remove a folder only if it is empty.
	r.check(r.put("folder/deep/er", ""), r.delete("folder/deep/er"), r.delete("folder/inside"))
	if err := r.put("folder", "now a file"); r.isS3() || r.is(storeservers.Dir) {
		r.check(err)
		r.wantFile("folder", "now a file")
	} else {
		r.want(store.ErrBadName, err)
	}
}

func listings(r rig) {
	r.wantListing("")
	var shared []string
	for i := range 64 { // they all race to make the same folders
		shared = append(shared, fmt.Sprintf("a/b/%d/%d", i%2, i))
	}
	r.putAll(shared)
	r.putAll([]string{"a/1", "ab/2", "a.txt"})
	r.wantListing("a/b/", shared...)
	r.wantListing("a/", append(shared, "a/1")...)
	r.wantListing("", append(shared, "a/1", "ab/2", "a.txt")...)
	r.wantListing("a/missing/")
	r.check(r.delete("ab/2"))
	r.wantListing("ab/")

	for range r.store.List(r.Context(), r.folder) {
		break // going on after this would panic
	}
}

func longListing(r rig) {
	var names []string
	for i := range 1010 { // S3 has 1,000 on a page
		names = append(names, fmt.Sprintf("%04d +%%&é", i))
	}
	if r.isS3() {
		r.putAll(names)
	} else {
		r.check(os.Mkdir(r.path(""), 0o777))
		for _, name := range names {
			r.check(os.WriteFile(r.path(name), []byte(name), 0o666))
		}
		r.server.Refresh()
	}
	r.wantListing("", names...)
}

func failingBodies(r rig) {
	errBroken := errors.New("the source is broken")
	for _, size := range []int{10, 1 << 20} {
		content := noiseOf(size)
		for name, c := range map[string]struct {
			body io.Reader
			want error
		}{
			"short":   {once(content[:size-1]), io.ErrUnexpectedEOF},
			"nothing": {once(""), io.ErrUnexpectedEOF},
			"halfway": {io.MultiReader(once(content[:size/2]), iotest.ErrReader(errBroken)), errBroken},
			// This is how a reader fails that checks a digest.
			"with-last-bytes": {iotest.DataErrReader(io.MultiReader(once(content), iotest.ErrReader(errBroken))), errBroken},
		} {
			name = fmt.Sprint(name, size)
			r.check(r.put(name, "before"))
			if err := r.store.Put(r.Context(), r.folder+name, uint64(size), c.body); !errors.Is(err, c.want) {
				r.Errorf("%s gives %v, want %v", name, err, c.want)
			}
			r.wantFile(name, "before")
		}
	}
}

func endedContext(r rig) {
	r.check(r.put("kept", "kept"))
	ctx, cancel := context.WithCancel(r.Context())
	cancel()
	errs := []error{r.store.Put(ctx, r.folder+"kept", 3, once("new")), r.store.Delete(ctx, r.folder+"kept")}
	r.want(errOutage, errs...)
	for _, err := range errs {
		if !errors.Is(err, context.Canceled) {
			r.Errorf("%q does not wrap the context's error", err)
		}
	}
	r.wantFile("kept", "kept")
}

func removedFolders(r rig) {
	if r.isS3() {
		r.Skip("S3 has no folders")
	}
	r.check(r.put("a/b/1", "1"), os.RemoveAll(r.path("")))
	r.server.Refresh()
	if err := r.put("a/b/2", "2"); err != nil { // the driver may learn only now that the folder is gone
		r.want(errOutage, err)
		r.check(r.put("a/b/2", "2"))
	}
	r.wantFile("a/b/2", "2")
}

func space(r rig) {
	got, err := r.store.Space(r.Context())
	if !r.is(storeservers.Dir) {
		r.want(errors.ErrUnsupported, err)
	} else if err != nil || got.Free == 0 || got.Free > got.Total {
		r.Errorf("the space is %+v, %v", got, err)
	}
}

func quota(r rig) {
	if !r.is(storeservers.Garage) {
		r.Skip("only Garage has a quota that a test can set")
	}
	setQuota := func(size string) {
		r.server.Garage("bucket", "set-quotas", "--max-size="+size, storeservers.Bucket).Want(0)
	}
	setQuota("1")
	defer setQuota("none")
	r.want(store.ErrFull, r.put("file", "more than a byte"))
}

// everyCall returns the errors of all that a driver can be asked about a name.
func (r rig) everyCall(name string) []error {
	errs := []error{r.getError(name), r.statError(name), r.delete(name)}
	if r.canList() {
		errs = append(errs, r.listError())
	}
	return errs
}

func wrongCredentials(r rig) {
	if r.is(storeservers.Dir) {
		r.Skip("a folder has no credentials")
	}
	r.check(r.put("file", "kept"))
	right := r.server.Credentials
	current := right
	r = r.at(r.server.URL, &current)
	r.wantFile("file", "kept") // so that the driver has to notice each change
	for _, current = range []store.Credentials{{User: right.User, Secret: right.Secret + "0"}, {User: right.User + "0", Secret: right.Secret}} {
		r.want(store.ErrRefused, append(r.everyCall("file"), r.statError("missing"))...)
		// A server may hang up after refusing a write, so each has a connection of its own.
		for _, name := range []string{"file", "new/file"} {
			r.want(store.ErrRefused, r.at(r.server.URL, &current).put(name, "new"))
		}
	}
	current = right
	r.wantFile("file", "kept")
}

func missingTop(r rig) {
	r.check(r.put("file", "kept"))
	if r.isS3() {
		r = r.at(strings.Replace(r.server.URL, storeservers.Bucket, "missing", 1), &r.server.Credentials)
		r.want(store.ErrRefused, append(r.everyCall("file"), r.put("file", "new"))...)
		return
	}
	r.wantNoFile("missing") // without PROPFIND, this is how the driver learns that the server has folders
	away := r.server.Dir + ".moved"
	r.check(os.Rename(r.server.Dir, away))
	r.server.Refresh()
	r.want(store.ErrRefused, r.everyCall("file")...)
	if !r.is(storeservers.NginxPlain) { // it makes any folder that a PUT needs
		_, err := r.store.Space(r.Context())
		r.want(store.ErrRefused, err, r.put("file", "new"), r.put("new/file", "new"))
	}
	if _, err := os.Stat(r.server.Dir); err == nil {
		r.Fatal("the top folder was made again")
	}
	r.check(os.Rename(away, r.server.Dir))
	r.server.Refresh()
	r.wantFile("file", "kept")
}

func killedServer(r rig) {
	r.check(r.put("file", "kept"))
	r.server.Kill()
	// A write on a connection that is still open could not be known to have gone nowhere.
	fresh, kind := r.at(r.server.URL, &r.server.Credentials), errOutage
	if r.is(storeservers.Dir) {
		kind = store.ErrRefused
	}
	fresh.want(kind, append(fresh.everyCall("file"), fresh.put("file", "new"))...)
	r.want(kind, r.getError("file"), r.statError("missing"))
	r.server.Restart()
	r.wantFile("file", "kept")
}
