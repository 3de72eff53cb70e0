package client

import (
	"fmt"
	"unicode/utf8"

	"google.golang.org/grpc/codes"

	"github.com/placer/placer/internal/rpc"
)

// A call has at most the server's limit of keys, and stays well under its 4 MiB.
const (
	callKeys  = rpc.MaxKeys
	callBytes = 2 << 20
)

// inCalls sends items in as few calls as fit, one after another so that the first
// mention of a key wins. measure returns an item's key, and about how many more bytes it takes.
func inCalls[In, Out any](namespace string, items []In, measure func(In) (string, int), call func([]In) ([]Out, error)) ([]Out, error) {
	if err := checkText(namespace); err != nil {
		return nil, err
	}
	for _, it := range items {
		key, _ := measure(it)
		if err := checkText(key); err != nil {
			return nil, err
		}
	}
	var answers []Out
	for len(items) > 0 {
		n := 0
		for total := 0; n < min(len(items), callKeys) && total < callBytes; n++ {
			key, bytes := measure(items[n])
			total += len(key) + bytes
		}
		out, err := call(items[:n])
		if err == nil && len(out) != n {
			return answers, miscounted(len(out), n)
		}
		if answers == nil {
			answers = out
		} else {
			answers = append(answers, out...)
		}
		if err != nil {
			return answers, err
		}
		items = items[n:]
	}
	return answers, nil
}

// checkText refuses invalid UTF-8. gRPC would too, but without saying which text it is.
func checkText(texts ...string) error {
	for _, text := range texts {
		if !utf8.ValidString(text) {
			return invalid("%q is not valid UTF-8", text)
		}
	}
	return nil
}

func miscounted(answers, keys int) error {
	return &failure{code: codes.Internal, message: fmt.Sprintf("the node gave %d answers for %d keys", answers, keys)}
}

// answersFor passes a call's answers on if there is one for each of n keys.
func answersFor[T any](n int, answers []T, err error) ([]T, error) {
	if err == nil && len(answers) != n {
		err = miscounted(len(answers), n)
	}
	return answers, err
}

func bareKey(key string) (string, int) { return key, 0 }
