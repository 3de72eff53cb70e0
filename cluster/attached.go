package cluster

// Store is what the map says of a store that is attached to a node. It has no credentials.
type Store struct {
	// URL is where the files are, and ends with a slash. Path is the template of their names.
	URL  string `json:"url"`
	Path string `json:"path"`
	// Marked means that the store has been given the node's marker, so one without it is not this node's.
	Marked bool `json:"marked,omitempty"`
	// Unadopted means that the store may have files that the directory does not know.
	Unadopted bool `json:"unadopted,omitempty"`
	// CheckedAt is the map's clock when the node last began a comparison of the store with the directory that it has finished.
	CheckedAt uint64 `json:"checked_at,omitempty"`
}

// HasStore reports whether a store is attached to the member. It is false for nil.
func (m *Member) HasStore() bool { return m != nil && m.Store.URL != "" }
