package client

import (
	"fmt"
	"unicode/utf8"

	"google.golang.org/grpc/codes"

	"github.com/placer/placer/internal/each"
)

// A call stays well inside the server's 16,384 keys and gRPC's 4 MiB.
const (
	callKeys  = 16384
	callBytes = 2 << 20
)

// item is what a method takes many of.
type item interface {
	// text returns the key, and about how many bytes the item takes in a call.
	text() (key string, bytes int)
}

// inCalls sends items in as few calls as fit, one after another so that the
// first mention of a key wins.
func inCalls[In item, Out any](namespace string, items []In, call func([]In) ([]Out, error)) ([]Out, error) {
	// gRPC would refuse these without naming the culprit.
	if !utf8.ValidString(namespace) {
		return nil, invalid("the namespace %q is not valid UTF-8", namespace)
	}
	for _, it := range items {
		if key, _ := it.text(); !utf8.ValidString(key) {
			return nil, invalid("the key %q is not valid UTF-8", key)
		}
	}
	var answers []Out
	for len(items) > 0 {
		n := 0
		for total := 0; n < min(len(items), callKeys) && total < callBytes; n++ {
			_, bytes := items[n].text()
			total += bytes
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

// messages fills a message for each item, in two allocations for all.
func messages[Item, Message any](items []Item, fill func(Item, *Message)) []*Message {
	block, pointers := make([]Message, len(items)), make([]*Message, len(items))
	for i := range block {
		fill(items[i], &block[i])
		pointers[i] = &block[i]
	}
	return pointers
}

type plainKey string

func (k plainKey) text() (string, int) { return string(k), len(k) }

// keysInCalls is inCalls for bare keys.
func keysInCalls[Out any](namespace string, keys []string, call func([]string) ([]Out, error)) ([]Out, error) {
	items := each.Map(keys, func(key string) plainKey { return plainKey(key) })
	return inCalls(namespace, items, func(batch []plainKey) ([]Out, error) {
		now := keys[:len(batch)]
		keys = keys[len(batch):]
		return call(now)
	})
}
