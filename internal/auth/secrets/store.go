package secrets

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

const storeCredentialsForms = `write one line USER:PASSWORD, or YAML or JSON with "user" and "password", or with "access_key" and "secret_key"`

// userAndPassword leaves out what begins like YAML or JSON, such as "user: me".
var userAndPassword = regexp.MustCompile(`^([^\s:{\["'#][^\s:]*):(\S[^\r\n]*)$`)

// StoreCredentials are a user and a password for an attached store, or S3's access key and secret key.
type StoreCredentials struct{ User, Secret string }

// WatchStoreCredentials reads the file of --store-credentials. No error shows any of its content.
func WatchStoreCredentials(log *slog.Logger, path string) (*Watched[StoreCredentials], error) {
	return watch(log, func(contents [][]byte) (StoreCredentials, error) {
		c, err := parseStoreCredentials(string(contents[0]))
		if err != nil {
			return StoreCredentials{}, fmt.Errorf("%w; %s", err, storeCredentialsForms)
		}
		return c, nil
	}, path)
}

func parseStoreCredentials(text string) (c StoreCredentials, err error) {
	if line := userAndPassword.FindStringSubmatch(strings.TrimSpace(text)); line != nil {
		c = StoreCredentials{line[1], line[2]}
	} else if c, err = parseStoreFields(text); err != nil {
		return c, err
	}
	if both := c.User + c.Secret; !utf8.ValidString(both) || strings.ContainsFunc(both, unicode.IsControl) {
		return c, errors.New("a value has a line break or a control character, or is not UTF-8")
	}
	return c, nil
}

// parseStoreFields reads nodes and not values, so that 007 and 1e5 keep their
// text. It passes on none of the parser's errors, which quote the file.
func parseStoreFields(text string) (c StoreCredentials, err error) {
	var document yaml.Node
	var more any
	decoder := yaml.NewDecoder(strings.NewReader(text))
	switch err := decoder.Decode(&document); {
	case errors.Is(err, io.EOF):
		return c, errors.New("it is empty")
	case err != nil || document.Content[0].Kind != yaml.MappingNode:
		return c, errors.New("it has none of the accepted forms, or a value needs quotes")
	}
	if err := decoder.Decode(&more); more != nil || err != nil && !errors.Is(err, io.EOF) {
		return c, errors.New("it must be one YAML document")
	}
	fields, nodes := map[string]string{}, document.Content[0].Content
	for i := 0; i < len(nodes); i += 2 {
		value := nodes[i+1]
		// YAML would drop the first word of a password that begins with "&" or "!".
		if value.Kind != yaml.ScalarNode || value.Value == "" || value.Anchor != "" || value.Style&yaml.TaggedStyle != 0 {
			return c, fmt.Errorf("the value on line %d is empty, or needs quotes", nodes[i].Line)
		}
		fields[nodes[i].Value] = value.Value
	}
	for _, names := range [][2]string{{"user", "password"}, {"access_key", "secret_key"}} {
		if c = (StoreCredentials{fields[names[0]], fields[names[1]]}); c.User != "" && c.Secret != "" && len(nodes) == 4 {
			return c, nil
		}
	}
	return c, errors.New("a field is missing, unknown or there twice")
}
