package keylist

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

const useFind = `list the files with: find DIR -type f -printf '%P\t%s\n'`

var (
	// lsTotal matches the first line of ls -l and ls -s, which also reads as a key and a size.
	lsTotal = regexp.MustCompile(`^total \d[\d.,]*[KMGT]?$`)
	// toolSize matches a size as du, ls and rclone print it.
	toolSize = regexp.MustCompile(`^(0|[1-9]\d*)([.,]\d+)?[KMGT]?$`)
)

// notLists maps the first bytes of things that people mistake for lists to a remedy.
var notLists = map[string]string{
	"PK\x03\x04":       "the file is a workbook or a zip file; save the list as CSV",
	"\xd0\xcf\x11\xe0": "the file is a workbook; save the list as CSV",
	"\x1f\x8b":         "the file is compressed; pipe it through gunzip",
	"\x28\xb5\x2f\xfd": "the file is compressed; pipe it through unzstd",
	"```":              "remove the Markdown fence ```",
}

// toolLines are lines that common tools print.
var toolLines = []struct {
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

// addHint improves the error of a line that is refused anyway. Hints never decide how a line is read.
func addHint(line string, underHeader bool, cause error) error {
	for start, remedy := range notLists {
		if strings.HasPrefix(line, start) {
			return errors.New(remedy)
		}
	}
	if strings.Contains(line, "\x00") {
		return errors.New("the line has a NUL byte; save the list as UTF-8, with one entry a line")
	}
	if !utf8.ValidString(line) {
		return fmt.Errorf("%w; save the list as UTF-8", cause)
	}
	for _, form := range toolLines {
		if !underHeader && form.line.MatchString(line) {
			return fmt.Errorf("%w. This looks like the output of %s; %s", cause, form.tool, form.remedy)
		}
	}
	return cause
}
