package webdav

import "testing"

func TestOnlyOldDraftsAreRemoved(t *testing.T) {
	for name, want := range map[string]bool{newDraft(): false, draftFolder + "1000000000-A": true, draftFolder + "other": false} {
		if got := isOldDraft(name); got != want {
			t.Errorf("%s is old: %t", name, got)
		}
	}
}
