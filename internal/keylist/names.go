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

// isRemark reports whether the role is something that other tools say about a key.
func (r role) isRemark() bool { return r >= folderRole }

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

// column is the meaning of a name. Of several names for one role, the highest
// rank wins. An unknown name has rank 0.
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

	wordJoins = strings.NewReplacer("(bytes)", "bytes", " ", "", "_", "", "-", "")
)

// columnNamed looks a name up in any case, however its words are joined.
func columnNamed(name string) column {
	if len(name) < 2 || len(name) > 20 || !isLetter(name[0]) || strings.ContainsAny(name[len(name)-1:], " _-") {
		return column{}
	}
	if c, known := columnsByName[name]; known {
		return c
	}
	return columnsByName[wordJoins.Replace(strings.ToLower(name))]
}

func isLetter(b byte) bool { return 'a' <= b|0x20 && b|0x20 <= 'z' }

// claims picks, for each role, one of the names of a header or a JSON line.
type claims [roleCount]struct {
	name, rival string
	rank        uint8
}

// add reports whether name is the best one for its role so far.
func (c *claims) add(name string, col column) bool {
	best := &c[col.role]
	switch {
	case col.role == otherRole || col.rank < best.rank:
		return false
	case col.rank == best.rank:
		best.rival = name
		return false
	}
	best.name, best.rival, best.rank = name, "", col.rank
	return true
}

// check refuses a tie for a role that the command will use.
func (c *claims) check(need Columns) error {
	for r := keyRole; r < roleCount; r++ {
		if c[r].rival != "" && r.isUsed(need) && !r.isRemark() {
			return fmt.Errorf("both %q and %q could be the %s; name exactly one of them %[3]q",
				min(c[r].name, c[r].rival), max(c[r].name, c[r].rival), roleNames[r])
		}
	}
	return nil
}
