package gateway

import (
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/placer/placer/client"
	"github.com/placer/placer/placement"
)

const (
	// repositoryPrefix starts the namespace of each repository. Its keys are restic's paths.
	repositoryPrefix = "restic."
	resticConfig     = "config"
	listingV1        = "application/vnd.x.restic.rest.v1"
	listingV2        = "application/vnd.x.restic.rest.v2"
)

var resticTypes = []string{"data", "index", "keys", "locks", "snapshots"}

// IsRepository reports whether a namespace holds a restic repository.
func IsRepository(namespace placement.Namespace) bool {
	return strings.HasPrefix(string(namespace), repositoryPrefix)
}

func resticTarget(repo, path string) (target, error) {
	const shape = "a repository's URL is /restic/REPO/"
	if repo == "" {
		return target{}, refuse(http.StatusBadRequest, "REPO is missing; %s", shape)
	}
	namespace, err := placement.ParseNamespace(repositoryPrefix + repo)
	if err != nil {
		return target{}, refuse(http.StatusBadRequest, "REPO, after %q, must make a namespace: %v", repositoryPrefix, err)
	}
	kind, name, _ := strings.Cut(path, "/")
	_, isChecksum := resticChecksum(path)
	switch {
	case path == "":
		return target{repository, namespace, ""}, nil
	case path == resticConfig:
		return target{resticFile, namespace, path}, nil
	case !slices.Contains(resticTypes, kind):
		// Not 404, which restic takes for an empty listing.
		return target{}, refuse(http.StatusBadRequest, "restic keeps no %q; %s, and REPO has no slash", kind, shape)
	case name == "":
		return target{resticList, namespace, kind + "/"}, nil
	case !isChecksum:
		return target{}, refuse(http.StatusBadRequest, "restic's names are 64 hex digits in lower case, which %q is not", name)
	case kind == "locks":
		return target{resticLock, namespace, path}, nil
	default:
		return target{resticFile, namespace, path}, nil
	}
}

// resticChecksum reads the NAME of TYPE/NAME, which is the SHA-256 of the content.
func resticChecksum(path string) (sum client.Checksum, ok bool) {
	_, name, _ := strings.Cut(path, "/")
	raw, _ := hex.DecodeString(name)
	copy(sum[:], raw)
	return sum, sum.String() == name
}

// createRepository has nothing to make: a namespace begins with its first object.
func (g *Gateway) createRepository(x *exchange) error {
	if x.r.URL.Query().Get("create") != "true" {
		return refuse(http.StatusBadRequest, "a repository is made with ?create=true")
	}
	x.w.WriteHeader(http.StatusOK)
	return nil
}

func (g *Gateway) postRestic(x *exchange) error {
	sum, named := resticChecksum(x.key)
	if named && sum == (client.Checksum{}) { // to the client that would mean "check nothing"
		return refuse(http.StatusBadRequest, "the name is not the SHA-256 of the content")
	}
	if _, err := g.store(x, sum); err != nil {
		return err
	}
	g.posts.succeed(x.target)
	x.w.WriteHeader(http.StatusOK)
	return nil
}

func (g *Gateway) deleteRestic(x *exchange) error {
	tidying := g.posts.take(x.target)
	record, err := g.locate(x)
	switch {
	case err != nil:
		return err
	case record.Generation == 0: // restic repeats a delete whose answer it missed
	case tidying:
		return refuse(http.StatusForbidden, "a POST of %s has just failed, and left nothing to tidy up; what is there is whole, so it stays", x.key)
	default:
		if err := g.delete(x, record.Generation); err != nil {
			return err
		}
	}
	x.w.WriteHeader(http.StatusOK)
	return nil
}

// listRestic streams a listing. It has lost files too, so that restic meets an
// error instead of pruning the data of a snapshot that it cannot see.
func (g *Gateway) listRestic(x *exchange) error {
	version := listingV1
	if strings.Contains(x.r.Header.Get("Accept"), listingV2) {
		version = listingV2
	}
	x.w.Header().Set("Content-Type", version)
	separator := "["
	for r, err := range g.client.List(x.r.Context(), string(x.namespace), client.ListOptions{Prefix: x.key}) {
		if err != nil {
			return err
		}
		sum, named := resticChecksum(r.Key)
		if !named || r.State == client.StatePending {
			continue
		}
		if version == listingV2 {
			_, err = fmt.Fprintf(x.w, `%s{"name":"%s","size":%d}`, separator, sum, r.Size)
		} else {
			_, err = fmt.Fprintf(x.w, `%s"%s"`, separator, sum)
		}
		if separator = ","; err != nil {
			return err
		}
	}
	_, err := io.WriteString(x.w, strings.TrimSuffix(separator, ",")+"]\n")
	return err
}
