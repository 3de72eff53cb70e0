package placement

// Policy says how an object is kept.
type Policy struct {
	// Copies is the number of copies. Zero means the map's Replicas.
	Copies int
	// Class confines them to the nodes of that class. Empty means any node.
	Class string
}

// Admits reports whether a node of some class may hold the object.
func (p Policy) Admits(class string) bool { return p.Class == "" || p.Class == class }

// Mix has the sum of some objects' sizes for each policy that they are kept under.
type Mix map[Policy]uint64

const maxClassLength = 64

// CheckClass accepts the empty class, and 1 to 64 bytes of UTF-8 without control characters.
func CheckClass(class string) error {
	if class == "" {
		return nil
	}
	return checkText("class", class, maxClassLength)
}
