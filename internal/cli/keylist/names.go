package keylist

import (
	"fmt"
	"strings"
)

// A role is what a column or a JSON field holds.
type role uint8

const (
	otherRole role = iota
	keyRole
	sizeRole
	unitRole
	generationRole
	namespaceRole
	statusRole
	nodesRole
	managedRole
	folderRole
	bucketRole
	deleteMarkerRole
	roleCount
)

// isToolMetadata reports whether the role only appears in other tools' listings.
func (r role) isToolMetadata() bool { return r >= folderRole }

// isUsed reports whether a command with these needs looks at the role's value.
func (r role) isUsed(need Columns) bool {
	switch r {
	case sizeRole, unitRole:
		return need&Size != 0
	case generationRole:
		return need&Generation != 0
	}
	return true
}

// column is what a column's name means. If a list has several names for one role,
// such as "id" and "key", the one with the highest rank is used. An unknown name has rank 0.
type column struct {
	role role
	rank uint8
}

var (
	roleNames = [roleCount]string{"", "key", "size", "unit", "generation", "namespace", "status", "nodes", "managed", "isdir", "bucket", "isdeletemarker"}

	columnsByName = func() map[string]column {
		table := map[string]column{"id": {keyRole, 1}}
		for role, synonyms := range map[role]string{
			keyRole: "keys digest hash checksum sha1 sha256 sha512 md5 blake3 name object objectkey objectname objectid " +
				"chunk chunkid path file filename filepath",
			sizeRole:       "bytes length len sizebytes sizeinbytes filesize objectsize contentlength",
			unitRole:       "units",
			generationRole: "gen",
			statusRole:     "state",
			nodesRole:      "node holders",
			folderRole:     "type",
			otherRole:      "addrs candidates unconfirmed",
		} {
			for _, name := range strings.Fields(synonyms) {
				table[name] = column{role, 2}
			}
		}
		for r := keyRole; r < roleCount; r++ {
			table[roleNames[r]] = column{r, 3}
		}
		return table
	}()

	withoutWordBreaks = strings.NewReplacer("(bytes)", "bytes", " ", "", "_", "", "-", "")
)

// columnNamed looks a name up. It ignores case, and spaces, "_" and "-" between words.
func columnNamed(name string) column {
	if len(name) < 2 || len(name) > 20 || !isLetter(name[0]) || strings.ContainsAny(name[len(name)-1:], " _-") {
		return column{}
	}
	if c, known := columnsByName[name]; known {
		return c
	}
	return columnsByName[withoutWordBreaks.Replace(strings.ToLower(name))]
}

func isLetter(b byte) bool { return 'a' <= b|0x20 && b|0x20 <= 'z' }

// chosenNames holds the best name for each role, among those of a header or a JSON object.
type chosenNames [roleCount]struct {
	name, tiedWith string
	rank           uint8
}

// offer considers a name, and reports whether it is the best for its role so far.
func (c *chosenNames) offer(name string, col column) bool {
	best := &c[col.role]
	switch {
	case col.role == otherRole || col.rank < best.rank:
		return false
	case col.rank == best.rank:
		best.tiedWith = name
		return false
	}
	best.name, best.tiedWith, best.rank = name, "", col.rank
	return true
}

// checkTies fails if two names are equally good for a role that the command uses.
func (c *chosenNames) checkTies(need Columns) error {
	for r := keyRole; r < roleCount; r++ {
		if c[r].tiedWith != "" && r.isUsed(need) && !r.isToolMetadata() {
			return fmt.Errorf("both %q and %q could be the %s; name exactly one of them %[3]q",
				min(c[r].name, c[r].tiedWith), max(c[r].name, c[r].tiedWith), roleNames[r])
		}
	}
	return nil
}
