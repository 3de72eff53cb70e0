package client

import (
	"cmp"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/placement"
)

// urls works out the URLs of key i's copies from the answer's stores, of which there
// must be some. It returns nil if no copy has a URL.
func (c columns) urls(i int, namespace, text string) (urls []string) {
	key, err := placement.ParseKey(text)
	if err != nil || c.Sha256[uint32(i)] != nil { // a managed object is on its nodes' own disks
		return nil
	}
	holders := c.holdersOf(i)
	var path, name string // holders mostly have the same path, so the name is made once
	for j, node := range holders {
		if c.StoreUrls[node] == "" {
			continue
		}
		if c.StorePaths[node] != path {
			path = c.StorePaths[node]
			name = escapedName(path, cmp.Or(placement.Namespace(namespace), placement.DefaultNamespace), key)
		}
		if name == "" {
			continue
		}
		if urls == nil {
			urls = make([]string, len(holders))
		}
		urls[j] = c.StoreUrls[node] + name
	}
	return urls
}

// escapedName returns the end of a key's URL, or "" if a store with that path cannot hold the key.
func escapedName(path string, namespace placement.Namespace, key placement.Key) string {
	template, err := storepath.Parse(path)
	if err != nil {
		return ""
	}
	name, _ := template.Name(namespace, key) // it is empty after an error
	return storepath.Escape(name)
}

// urlAt returns holder i's URL from a list that may be nil.
func urlAt(urls []string, i int) string {
	if i < len(urls) {
		return urls[i]
	}
	return ""
}
