package ctl

import (
	"fmt"
	"net/url"
	"path"
	"strconv"
	"strings"
)

// checkListing fails if a copy seems to be missing only because the inventory
// spells its key in another way, or does not go into its folder. A repair would
// then write off a good copy, and record one that does not exist.
func (a *audit) checkListing() error {
	listedAs := map[string]string{}
	for _, f := range a.unknown {
		inQuery, _ := url.QueryUnescape(f.key) // both give "" for bad text, which is no key
		inPath, _ := url.PathUnescape(f.key)
		size := strconv.FormatUint(f.size, 10)
		for _, key := range []string{inQuery, inPath, strings.TrimPrefix(f.key, "./"), f.key + " " + size, f.key + "," + size, f.key + ";" + size} {
			listedAs[key] = f.key
		}
		a.folders[path.Clean(f.key)] = true
	}
	for _, f := range a.missing {
		if listed, found := listedAs[f.key]; found {
			return fmt.Errorf("the inventory lacks %s but has %s, which may be that key URL-encoded, cut short or given as a path; "+
				"list the keys exactly as they were stored, under a header", excerpt(f.key), excerpt(listed))
		}
		for folder := path.Dir(f.key); folder != path.Dir(folder); folder = path.Dir(folder) {
			if a.folders[folder] && !a.entered[folder] {
				return fmt.Errorf("the inventory lacks %s but has its folder %s; list the store recursively, and files only", excerpt(f.key), excerpt(folder))
			}
		}
	}
	return nil
}
