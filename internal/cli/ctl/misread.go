package ctl

import (
	"fmt"
	"iter"
	"net/url"
	"strings"
)

// checkListing fails if a copy seems to be missing only because the inventory
// spells its key in another way, or does not go into its folder. Mending would
// then write off a good copy, and record one that does not exist.
func (a *audit) checkListing() error {
	if len(a.missing) == 0 {
		return nil
	}
	listedAs := map[string]string{}
	folders := map[string]bool{}
	for _, name := range a.folders {
		folders[strings.TrimSuffix(name, "/")] = true
	}
	for _, f := range a.unknown {
		folders[strings.TrimSuffix(f.key, "/")] = true
		for _, key := range otherReadings(f) {
			listedAs[key] = f.key
		}
	}
	for _, f := range a.missing {
		if listed, found := listedAs[f.key]; found {
			return fmt.Errorf("the inventory lacks %s but has %s, which may be that key URL-encoded, cut short or given as a path; "+
				"list the keys exactly as they were stored, under a header", excerpt(f.key), excerpt(listed))
		}
		for folder := range foldersOf(f.key) {
			if folders[folder] && !a.entered[folder] {
				return fmt.Errorf("the inventory lacks %s but has its folder %s; list the store recursively, and files only", excerpt(f.key), excerpt(folder))
			}
		}
	}
	return nil
}

// otherReadings returns the keys that a listed copy could stand for.
func otherReadings(listed finding) []string {
	keys := []string{strings.TrimPrefix(listed.key, "./")}
	for _, separator := range []string{" ", ",", ";"} {
		keys = append(keys, fmt.Sprint(listed.key, separator, listed.size))
	}
	if decoded, err := url.QueryUnescape(listed.key); err == nil {
		keys = append(keys, decoded)
	}
	if decoded, err := url.PathUnescape(listed.key); err == nil {
		keys = append(keys, decoded)
	}
	return keys
}

// foldersOf yields "a" and "a/b" for the key "a/b/c".
func foldersOf(key string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range len(key) {
			if key[i] == '/' && !yield(key[:i]) {
				return
			}
		}
	}
}
