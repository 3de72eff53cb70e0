// Package errkind lets an error say what kind of failure it is, without its
// package knowing gRPC. rpc.Status turns each kind into a code.
package errkind

// Kind is a class of errors. Test for one with errors.Is.
type Kind string

// An error of none of these kinds means that the node cannot answer just now.
const (
	// NeedsOperator is a failure that lasts until an operator mends the node's set-up.
	NeedsOperator Kind = "needs an operator"
	// Invalid is a refusal of the caller's input.
	Invalid Kind = "invalid"
	// Damaged means that stored data cannot be read.
	Damaged Kind = "damaged"
	// Exhausted means that there is no room for more.
	Exhausted Kind = "exhausted"
)

func (k Kind) Error() string { return string(k) }

// New returns an error of this kind. Its message does not mention the kind.
func (k Kind) New(message string) error { return &kindError{k, message} }

type kindError struct {
	kind    Kind
	message string
}

func (e *kindError) Error() string { return e.message }
func (e *kindError) Unwrap() error { return e.kind }
