package placement

// Policy says how an object is kept.
type Policy struct {
	// Copies is the number of copies.
	Copies int
	// Class confines them to the nodes of that class. Empty means any node.
	Class string
}

const maxClassLength = 64

// CheckClass accepts the empty class, and 1 to 64 bytes of UTF-8 without control characters.
func CheckClass(class string) error {
	if class == "" {
		return nil
	}
	return checkText("class", class, maxClassLength)
}
