package client

import (
	"fmt"
	"unicode/utf8"

	"google.golang.org/grpc/codes"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/rpc"
)

// A call has at most the server's limit of keys, and stays well under its 4 MiB.
const (
	callKeys  = rpc.MaxKeys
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
	if err := checkText(namespace); err != nil {
		return nil, err
	}
	for _, it := range items {
		key, _ := it.text()
		if err := checkText(key); err != nil {
			return nil, err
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

// messages fills a message for each item.
func messages[Item, Message any](items []Item, fill func(Item, *Message)) []*Message {
	all := rpc.NewMessages[Message](len(items))
	for i, item := range items {
		fill(item, all[i])
	}
	return all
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
