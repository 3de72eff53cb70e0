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
	// The remaining roles appear only in other tools' listings.
	folderRole
	bucketRole
	deleteMarkerRole
	roleCount
)

// roles lists the key and the columns that a command needs, in the order of a list without a header.
func (need Columns) roles() []role {
	roles := []role{keyRole}
	for bit, r := range []role{sizeRole, generationRole, nodesRole} {
		if need&(1<<bit) != 0 {
			roles = append(roles, r)
		}
	}
	return roles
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
	if len(name) < 2 || len(name) > 20 || strings.Trim(name, " _-") != name {
		return column{}
	}
	if c, known := columnsByName[name]; known {
		return c
	}
	return columnsByName[withoutWordBreaks.Replace(strings.ToLower(name))]
}

// isColumnName leaves out the names in other tools' listings, which would make a header of the key "file type".
func isColumnName(name string) bool {
	c := columnNamed(name)
	return c.rank > 0 && c.role < folderRole
}

// layout gives each role's column, counted from 1. It is 0 for a role without one.
type layout [roleCount]int

// layoutOf gives each role the column whose name ranks highest.
func layoutOf(names []cell) (l layout) {
	var best [roleCount]uint8
	for i, name := range names {
		if c := columnNamed(name.text); c.rank > best[c.role] {
			l[c.role], best[c.role] = i+1, c.rank
		}
	}
	return l
}

// checkTies fails if two names are equally good for a role that the command uses.
func (l *layout) checkTies(names []cell, need Columns) error {
	for i, name := range names {
		c := columnNamed(name.text)
		isUnused := c.role == otherRole || c.role >= folderRole ||
			(c.role == sizeRole || c.role == unitRole) && need&Size == 0 || c.role == generationRole && need&Generation == 0
		if isUnused || l[c.role] == i+1 {
			continue
		}
		if chosen := names[l[c.role]-1].text; columnNamed(chosen) == c {
			return fmt.Errorf("both %q and %q could be the %s; name exactly one of them %[3]q", min(chosen, name.text), max(chosen, name.text), roleNames[c.role])
		}
	}
	return nil
}
