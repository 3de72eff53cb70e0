package gateway

import (
	"encoding/hex"
	"net/http"
	"slices"
	"strings"

	"github.com/placer/placer/client"
	"github.com/placer/placer/placement"
)

// The repository /restic/REPO/ is the namespace restic.REPO, and its keys are restic's paths.
// The nested repository /restic/REPO/SUB/ shares that namespace, and its keys start with "SUB/".
// SUB is never one of restic's own names, so no key or listing belongs to two repositories.
const (
	repositoryPrefix = "restic."
	resticConfig     = "config"
	resticLocks      = "locks/"
	resticData       = "data/"
	resticIndex      = "index/"
	resticSnapshots  = "snapshots/"

	// maxSubLength is that of a folder's name on most file systems.
	maxSubLength = 255
	urlShape     = "a repository's URL is /restic/REPO/ or /restic/REPO/SUB/"
)

// resticNames are what restic keeps at the top of a repository.
var resticNames = []string{resticConfig, "data", "index", "keys", "locks", "snapshots"}

// IsRepository reports whether a namespace holds restic repositories.
func IsRepository(namespace placement.Namespace) bool {
	return strings.HasPrefix(string(namespace), repositoryPrefix)
}

// resticTarget reads what follows /restic/. It never answers 404, which restic takes for an empty listing.
func resticTarget(repo, rest string) (t target, err error) {
	if repo == "" {
		return t, refuse(http.StatusBadRequest, "REPO is missing; %s", urlShape)
	}
	if t.namespace, err = placement.ParseNamespace(repositoryPrefix + repo); err != nil {
		return t, refuse(http.StatusBadRequest, "REPO, after %q, must make a namespace: %v", repositoryPrefix, err)
	}
	path := rest
	if sub, below, _ := strings.Cut(rest, "/"); rest != "" && !slices.Contains(resticNames, sub) {
		if err := checkSub(sub); err != nil {
			return t, err
		}
		t.folder, path = sub+"/", below
	}
	t.resource, err = resticResource(path)
	if t.key = t.folder + path; t.resource == resticList {
		t.key = strings.TrimSuffix(t.key, "/") + "/"
	}
	return t, err
}

func checkSub(sub string) error {
	if sub == "" || sub == "." || sub == ".." {
		return refuse(http.StatusBadRequest, "SUB may not be %q; %s", sub, urlShape)
	}
	if len(sub) > maxSubLength {
		return refuse(http.StatusBadRequest, "SUB is %d bytes long, and the limit is %d; %s", len(sub), maxSubLength, urlShape)
	}
	if _, err := placement.ParseKey(sub); err != nil {
		return refuse(http.StatusBadRequest, "SUB must make a key: %v; %s", err, urlShape)
	}
	return nil
}

// resticResource says what a path within a repository names.
func resticResource(path string) (resource, error) {
	kind, name, _ := strings.Cut(path, "/")
	_, isChecksum := resticChecksum(path)
	inner, _, _ := strings.Cut(name, "/")
	switch {
	case path == "":
		return repository, nil
	case path == resticConfig:
		return resticFile, nil
	case !slices.Contains(resticNames, kind):
		return 0, refuse(http.StatusBadRequest, "restic keeps no %.300q, and repositories nest only one level deep; %s", kind, urlShape)
	case kind == resticConfig || slices.Contains(resticNames, inner):
		return 0, refuseOwnName(kind)
	case name == "":
		return resticList, nil
	case !isChecksum:
		return 0, refuse(http.StatusBadRequest, "restic's names are 64 hex digits in lower case, which %.300q is not", name)
	case kind+"/" == resticLocks:
		return resticLock, nil
	default:
		return resticFile, nil
	}
}

// refuseOwnName answers a client that takes one of restic's own names for a repository's.
func refuseOwnName(name string) error {
	return refuse(http.StatusBadRequest, "%q cannot name a nested repository, since restic keeps these in every repository: %s",
		name, strings.Join(resticNames, ", "))
}

// path is the key within its repository.
func (t target) path() string { return t.key[len(t.folder):] }

// splitKey cuts a stored key into the folder of its repository, and its path there.
// It goes by the second part, since "notes/" starts both the outer repository's notes and a nested repository of that name.
func splitKey(key string) (folder, path string) {
	first, rest, _ := strings.Cut(key, "/")
	second, _, _ := strings.Cut(rest, "/")
	if !slices.Contains(resticNames, first) && (slices.Contains(resticNames, second) || strings.HasPrefix(rest, notePrefix)) {
		return first + "/", rest
	}
	return "", key
}

// resticChecksum reads the NAME of TYPE/NAME, which is the SHA-256 of the content.
func resticChecksum(path string) (sum client.Checksum, ok bool) {
	_, name, _ := strings.Cut(path, "/")
	raw, _ := hex.DecodeString(name)
	copy(sum[:], raw)
	return sum, sum.String() == name
}
