package secrets

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"

	"github.com/google/renameio/v2"
	"go.yaml.in/yaml/v3"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/placement"
)

const tokensFormat = 1

// Role is what a token may do. Each role includes those before it.
type Role string

// The roles.
const (
	Read Role = "read"
	// Append may also add to restic repositories, and remove only their locks.
	Append Role = "append"
	Write  Role = "write"
	Admin  Role = "admin"
)

var roles = []Role{Read, Append, Write, Admin}

// Includes reports whether r may do all that other may.
func (r Role) Includes(other Role) bool {
	needed := slices.Index(roles, other)
	return needed >= 0 && slices.Index(roles, r) >= needed
}

// Grant is an entry of the tokens file. The file has only hashes, and so lets nobody in.
type Grant struct {
	Name   string `yaml:"name"`
	SHA256 string `yaml:"sha256"`
	Role   Role   `yaml:"role"`
	// Namespaces is nil for all.
	Namespaces []placement.Namespace `yaml:"namespaces,flow,omitempty"`
}

// Tokens finds what a token is granted.
type Tokens map[string]*Grant

// Find returns nil for an unknown token.
func (t Tokens) Find(token string) *Grant { return t[hashOf(token)] }

// hashOf needs no salt or stretching, since tokens are long and random.
func hashOf(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

type tokensFile struct {
	Format uint64  `yaml:"format"`
	Tokens []Grant `yaml:"tokens"`
}

// WatchTokens reads a tokens file.
func WatchTokens(path string, log *slog.Logger) (*Watched[Tokens], error) {
	return watch(log, func(contents [][]byte) (Tokens, error) {
		grants, err := parseGrants(contents[0])
		tokens := Tokens{}
		for _, g := range grants {
			tokens[strings.ToLower(g.SHA256)] = &g
		}
		return tokens, err
	}, path)
}

func parseGrants(text []byte) ([]Grant, error) {
	var loose struct {
		Format uint64           `yaml:"format"`
		Tokens []map[string]any `yaml:"tokens"`
	}
	if err := yaml.Unmarshal(text, &loose); err != nil {
		return nil, err
	}
	if err := format.Check("the tokens file", loose.Format, tokensFormat); err != nil {
		return nil, err
	}
	var file tokensFile
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true) // a misspelt "namespaces" would grant them all
	if err := decoder.Decode(&file); err != nil {
		return nil, err
	}
	var more any
	if err := decoder.Decode(&more); more != nil || err != nil && !errors.Is(err, io.EOF) {
		return nil, errors.New("it must be one YAML document")
	}
	if len(file.Tokens) != len(loose.Tokens) {
		return nil, errors.New("it has an empty entry")
	}
	for i, g := range file.Tokens {
		if _, limited := loose.Tokens[i]["namespaces"]; limited && len(g.Namespaces) == 0 {
			return nil, fmt.Errorf("token %q: namespaces is empty; leave it out to grant them all", g.Name)
		}
	}
	return file.Tokens, checkGrants(file.Tokens)
}

func checkGrants(grants []Grant) error {
	names, sums := map[string]bool{}, map[string]bool{}
	for i, g := range grants {
		sum, err := hex.DecodeString(g.SHA256)
		switch {
		case g.Name == "":
			return fmt.Errorf("token %d has no name", i+1)
		case names[g.Name]:
			return fmt.Errorf("there is a token %q already", g.Name)
		case err != nil || len(sum) != sha256.Size || sums[string(sum)] || bytes.Equal(sum, sha256.New().Sum(nil)):
			return fmt.Errorf("token %q: sha256 must be 64 hex digits, the hash of a token of its own", g.Name)
		case !slices.Contains(roles, g.Role):
			return fmt.Errorf("token %q: the role must be append, read, write or admin, not %q", g.Name, g.Role)
		}
		names[g.Name], sums[string(sum)] = true, true
		for _, namespace := range g.Namespaces {
			if _, err := placement.ParseNamespace(string(namespace)); err != nil {
				return fmt.Errorf("token %q: namespace %q: %w", g.Name, namespace, err)
			}
		}
	}
	return nil
}

// AddToken makes a token for g, and adds its hash to a tokens file, which it may create.
func AddToken(path string, g Grant) (token string, err error) {
	var grants []Grant
	text, err := readText(path)
	if err == nil {
		grants, err = parseGrants(text)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	token = "placer_" + rand.Text()
	g.SHA256 = hashOf(token)
	if err := checkGrants(append(grants, g)); err != nil {
		return "", err
	}
	if text, err = withGrant(text, g); err != nil {
		return "", err
	}
	return token, writeSecret(path, text)
}

// withGrant edits the document and not its values, so that comments stay.
func withGrant(text []byte, g Grant) ([]byte, error) {
	var document, entry yaml.Node
	if err := errors.Join(yaml.Unmarshal(text, &document), entry.Encode(g)); err != nil {
		return nil, err
	}
	for _, root := range document.Content {
		for i := 0; i+1 < len(root.Content); i += 2 {
			if list := root.Content[i+1]; root.Content[i].Value == "tokens" && len(list.Content) > 0 {
				list.Content = append(list.Content, &entry)
				return yaml.Marshal(&document)
			}
		}
	}
	return yaml.Marshal(tokensFile{tokensFormat, []Grant{g}})
}

// writeSecret replaces a file in one step, so that a node never reads half of it.
func writeSecret(path string, data []byte) error {
	return renameio.WriteFile(path, data, 0o600, renameio.WithTempDir(filepath.Dir(path)))
}
