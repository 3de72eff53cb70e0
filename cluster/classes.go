package cluster

import "slices"

// PolicyClasses returns the classes that some namespace is confined to, in order.
func (m *Map) PolicyClasses() (classes []string) {
	for _, entry := range m.Namespaces {
		if at, known := slices.BinarySearch(classes, entry.Class); !known && entry.Class != "" {
			classes = slices.Insert(classes, at, entry.Class)
		}
	}
	return classes
}
