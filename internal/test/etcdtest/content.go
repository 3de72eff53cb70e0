package etcdtest

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// Content is keys and their values.
type Content map[string]string

// Bytes returns the size of all keys and values.
func (c Content) Bytes() (n int) {
	for key, value := range c {
		n += len(key) + len(value)
	}
	return n
}

// Dump returns what is under a prefix.
func (c *Client) Dump(prefix string) Content {
	c.t.Helper()
	response, err := c.Get(c.t.Context(), prefix, clientv3.WithPrefix())
	c.check(err)
	content := Content{}
	for _, kv := range response.Kvs {
		content[string(kv.Key)] = string(kv.Value)
	}
	return content
}

// Restore makes content all that is under a prefix. It is not atomic.
func (c *Client) Restore(prefix string, content Content) {
	c.t.Helper()
	_, err := c.Delete(c.t.Context(), prefix, clientv3.WithPrefix())
	c.check(err)
	for key, value := range content {
		_, err := c.Put(c.t.Context(), key, value)
		c.check(err)
	}
}

// CompactNow discards all history.
func (c *Client) CompactNow() {
	c.t.Helper()
	// The put makes a revision that etcd's own compactor cannot have passed.
	response, err := c.Put(c.t.Context(), "/etcdtest/compacted", "")
	c.check(err)
	_, err = c.Compact(c.t.Context(), response.Header.Revision, clientv3.WithCompactPhysical())
	if err != nil && !strings.Contains(err.Error(), "has been compacted") {
		c.t.Fatal(err)
	}
}

// ReadFixture reads a file with a key, a space and a Go-quoted value on each line.
func (c *Client) ReadFixture(path string) Content {
	c.t.Helper()
	text, err := os.ReadFile(path)
	c.check(err)
	content := Content{}
	for line := range strings.Lines(string(text)) {
		key, quoted, _ := strings.Cut(strings.TrimSpace(line), " ")
		if content[key], err = strconv.Unquote(quoted); err != nil {
			c.check(fmt.Errorf("%s: the value of %s: %w", path, key, err))
		}
	}
	return content
}

func (c *Client) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}
