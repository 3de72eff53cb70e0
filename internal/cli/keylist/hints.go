package keylist

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

const useFind = `list the files with: find DIR -type f -printf '%P\t%s\n'`

// lsTotal matches the first line of ls -l and ls -s, which also reads as a key and a size.
var lsTotal = regexp.MustCompile(`^total \d[\d.,]*[KMGT]?$`)

// toolForms are lines that common tools print. They only improve the message
// for a line that is refused anyway, and never decide how a line is read.
var toolForms = []struct {
	line         *regexp.Regexp
	tool, remedy string
}{
	{lsTotal, "ls -l or ls -s", useFind},
	{regexp.MustCompile(`^[ \d]*[-dl][-rwxsStT]{9}`), "ls -l or find -ls", useFind},
	{regexp.MustCompile(`^(\d{4}-\d\d-\d\d [\d:]{8} | +PRE )`), "aws s3 ls", `give it --recursive, and start the list with the header "date time size key"`},
	{regexp.MustCompile(`^\[\d{4}-\d\d-\d\d `), "mc ls", "give it --recursive --json"},
	{regexp.MustCompile(`^ *\d+ \d{4}-\d\d-\d\d `), "rclone lsl", `start the list with the header "size date time key"`},
	{regexp.MustCompile(`^ *\d[\d.,]*[KMGT]?[ \t][^\d ]`), "du, wc -c or rclone ls", `if it lists only files, in bytes, start the list with the header "size key"`},
	{regexp.MustCompile(`^"[a-z0-9.-]{3,63}","[^" ]*",`), "an S3 inventory", "decode its keys, and put them and the sizes under a header"},
}

// nameTool adds the tool that seems to have printed a line to the line's error.
func nameTool(line string, cause error) error {
	for _, form := range toolForms {
		if form.line.MatchString(line) {
			return fmt.Errorf("%w. This looks like the output of %s; %s", cause, form.tool, form.remedy)
		}
	}
	return cause
}

var errLsTotal = errors.New("the line may be a total; if it is a key and its size, put the key in double quotes")

func errFolder(key string) error {
	return fmt.Errorf("%.80q may be a folder; list files only, or put the key in double quotes", key)
}

// checkListed fails for an entry that may not be an object's key, such as a
// folder or a URL-encoded name in another tool's listing.
func (f *fields) checkListed(need Columns) error {
	key := f.key.text
	switch {
	case f.hasBucket && need != 0 && strings.ContainsAny(key, "+%"):
		return fmt.Errorf("the key %.80q may be URL-encoded, since the list has a bucket column as an S3 inventory does; "+
			"decode the keys if they are, and leave that column out", key)
	case f.deleteMarker:
		return errors.New("the line is a delete marker and not an object; list the bucket without its versions")
	case need&Strict == 0 || isDelimited(f.key) || f.status != "": // only placerctl's tables have a status
		return nil
	case key == "." || strings.HasSuffix(key, "/") && f.size != "" && f.size != "0":
		return errFolder(key)
	case f.key.padded:
		return fmt.Errorf("the spaces around %.80q may be part of the key; remove them, or put the key in double quotes", key)
	case f.size == "" && strings.HasSuffix(key, ":"):
		return fmt.Errorf("%.80q may head a folder's files, as in the output of ls -R; put the key in double quotes, or %s", key, useFind)
	}
	return nil
}
