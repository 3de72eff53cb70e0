package history

import (
	"fmt"
	"strings"
	"testing"
)

// play reads calls such as "a: place 5" and answers such as "a= placed 5 1 n1".
// A call has a size, a generation, an epoch, an unused-since and a failed node, and an answer a
// size, a generation and a holder; what is left off is zero. Either may end with a version, such as "#2".
func play(script string) Verdict {
	h, calls := New(), map[string]*Call{}
	for line := range strings.SplitSeq(script, ";") {
		var name string
		line, mark, _ := strings.Cut(line, "#")
		var version uint8
		_, _ = fmt.Sscan(mark, &version)
		switch line = strings.TrimSpace(line); {
		case line == "expiry":
			h.AllowExpiry()
		case line == "doubt":
			h.AllowDoubt()
		case line[1] == ':':
			r := Request{Failed: []string{"none"}, Version: version}
			_, _ = fmt.Sscan(line, &name, &r.Verb, &r.Size, &r.Generation, &r.Epoch, &r.UnusedSince, &r.Failed[0])
			calls[line[:1]] = h.Begin(r)
		default:
			a := Answer{Holders: []string{""}, Version: version}
			_, _ = fmt.Sscan(line, &name, &a.Status, &a.Size, &a.Generation, &a.Holders[0])
			h.End(calls[line[:1]], a)
		}
	}
	return h.Check()
}

const (
	placed   = "p: place 5; p= placed 5 1; "
	reserved = "r: reserve 5; r= reserved 5 1 n1; "
	imported = "i: import 5; i= imported; "
	put      = "v: put 5 #1; v= committed 5 1; "
	deleted  = "d: delete; d= deleted; "
)

func TestRightHistoriesPass(t *testing.T) {
	for name, script := range map[string]string{
		"a whole life":                   reserved + "c: commit 0 1; c= committed; a: reserve 5; a= exists 5 1; " + deleted + "l: locate; l= missing",
		"racing writers":                 "a: reserve 5; b: reserve 5; a= pending 5 1 n1; b= reserved 5 1 n1",
		"a retry hears of its own write": "a: place 5; a= exists 5 1",
		"an unknown write lands late":    "a: place 5; l: locate; l= missing; m: locate; m= stored 5 9",
		"an unknown delete":              placed + "d: delete; l: locate; l= stored 5 1; m: locate; m= missing",
		"an import without bytes":        imported + "l: locate; l= lost 5 1; " + "b: reserve 5; b= reserved 5 2",
		"an import is uploaded again":    imported + "l: locate; l= stored 5 1; b: reserve 5; b= pending 5 2 n1; e: reserve 5; e= pending 5 2 n2; c: commit 0 2; c= committed",
		"a failed holder is replaced":    reserved + "b: reserve 5 0 0 0 n1; b= reserved 5 2 n2; c: commit 0 1; c= stale",
		"a failed put is released":       "a: put 5; l: locate; l= pending 5 1; m: locate; m= missing",
		"an expiry":                      reserved + "expiry; c: commit 0 1; c= stale",
		"other bytes of the same size":   put + "b: put 5 #2; b= conflict; " + deleted + "c: put 5 #2; c= committed 5 2; g: get; g= stored 5 2 #2",
		"doubted copies are put again":   put + "doubt; b: put 5 #1; b= committed 5 2; g: get; g= stored 5 2 #1",
		"a put is pending for a while":   "a: put 5; " + deleted + "a= committed 5 3; g: get; g= stored 5 3",
	} {
		if v := play(script); len(v.Violations) > 0 {
			t.Errorf("%s: %+v", name, v)
		}
	}
}

func TestWrongHistoriesFail(t *testing.T) {
	for name, script := range map[string]string{
		"a lost write":                    placed + "l: locate; l= missing",
		"a lost put":                      "a: put 5; a= committed 5 1; g: get; g= missing",
		"a lost delete":                   placed + deleted + "l: locate; l= stored 5 1",
		"an import loses a write":         placed + imported + "l: locate; l= lost 5 1",
		"an import puts a write in doubt": placed + imported + "b: reserve 5; b= pending 5 2",
		"a hit on an import is lost":      imported + "b: reserve 5; b= exists 5 1; l: locate; l= lost 5 1",
		"an upload of an import is lost":  imported + "b: reserve 5; b= pending 5 2; c: commit 0 2; c= committed; l: locate; l= lost 5 2",
		"a lost record":                   placed + "l: locate; l= lost 5 1",
		"a write that comes back":         placed + deleted + "l: locate; l= stored 5 7",
		"two first writers":               "a: place 5; b: place 5; a= placed 5 1; b= placed 5 2",
		"two sets of holders":             reserved + "b: reserve 5; b= pending 5 1 n2",
		"a failed holder is kept":         reserved + "b: reserve 5 0 0 0 n1; b= pending 5 1 n1",
		"a failed holder is chosen again": reserved + "b: reserve 5 0 0 0 n1; b= reserved 5 2 n1",
		"new holders in an old life":      reserved + "b: reserve 5 0 0 0 n1; b= reserved 5 1 n2",
		"a release of a stored object":    "a: put 5; b: put 5; b= committed 5 1; l: locate; l= missing",
		"exists before a commit":          reserved + "b: reserve 5; b= exists 5 1",
		"a hit with another size":         placed + "b: reserve 6; b= exists 6 1",
		"a generation used again":         placed + deleted + "b: place 5; b= placed 5 1",
		"a commit of an earlier life":     reserved + deleted + "b: reserve 5; b= reserved 5 3; c: commit 0 1; c= committed",
		"a delete of another life":        placed + "d: delete 0 7; d= deleted",
		"one delete that acts twice":      placed + "d: delete; b: place 5; b= placed 5 3; l: locate; l= missing",
		"an expiry before its time":       reserved + "c: commit 0 1; c= stale; expiry",
		"an expiry of a stored record":    "expiry; " + placed + "l: locate; l= missing",
		"a collection ignores a hit":      placed + "b: reserve 5 0 2; b= exists 5 1; d: delete 0 0 2 2; d= deleted",
		"a read of unfinished bytes":      "g: get; g= stored 5 1; a: put 5",
		"a read of an earlier life":       put + deleted + "b: put 5 #2; b= committed 5 2; g: get; g= stored 5 2 #1",
		"a hit on other bytes":            put + "b: put 5 #2; b= exists 5 1",
		"a new generation without doubt":  put + "b: put 5 #1; b= committed 5 2",
		"doubt lets in other bytes":       put + "doubt; b: put 5 #2; g: get; g= stored 5 2 #2",
		"a put replaces a stored value":   "a: put 5; a= committed 5 1; b: put 6; b= committed 6 2",
	} {
		if v := play(script); len(v.Violations) != 1 {
			t.Errorf("%s: %+v", name, v)
		}
	}
}
