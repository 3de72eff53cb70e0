package keylist

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
)

const digest = "9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08"

func readAll(input io.Reader, need Columns) (entries []Entry, err error) {
	r := NewReader(input, need)
	for {
		entry, err := r.Next()
		if errors.Is(err, io.EOF) {
			return entries, nil
		}
		if err != nil {
			return entries, err
		}
		entries = append(entries, entry)
	}
}

// describe writes entries as key=size@generation[nodes]:status, after namespace::.
func describe(entries []Entry) string {
	var all []string
	for _, e := range entries {
		text := e.Key
		if e.Namespace != "" {
			text = e.Namespace + "::" + text
		}
		if e.Size != 0 {
			text += fmt.Sprint("=", e.Size)
		}
		if e.Generation != 0 {
			text += fmt.Sprint("@", e.Generation)
		}
		if len(e.Nodes) != 0 {
			text += fmt.Sprint(e.Nodes)
		}
		if e.Status != "" {
			text += ":" + e.Status
		}
		if e.Folder {
			text += " (folder)"
		}
		all = append(all, text)
	}
	return strings.Join(all, "|")
}

func utf16(text string, order unicode.Endianness, mark unicode.BOMPolicy) string {
	encoded, err := unicode.UTF16(order, mark).NewEncoder().String(text)
	if err != nil {
		panic(err)
	}
	return encoded
}

// checkRead reads the text whole and a byte at a time.
func checkRead(t *testing.T, text string, need Columns, want string) {
	t.Helper()
	for _, input := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text)), iotest.DataErrReader(strings.NewReader(text))} {
		if got, err := readAll(input, need); err != nil || describe(got) != want {
			t.Errorf("%q with columns %d gives %q, %v; want %q", text, need, describe(got), err, want)
			return
		}
	}
}

// forms are ways to save the same two entries.
var forms = map[string]string{
	"spaces":               "a 1\né 65536\n",
	"aligned":              "  a      1  \n  é  65536\n",
	"tabs":                 "a\t1\né\t65536\n",
	"spaces and tabs":      "a 1\né\t65536\n",
	"commas":               "a,1\né,65536\n",
	"commas and spaces":    "a, 1\né , 65536\n",
	"semicolons":           "a;1\né;65536\n",
	"quotes":               "\"a\",\"1\"\n\"é\",\"65,536\"\n",
	"trailing separators":  "a,1,,\né,65536,\n",
	"extra columns":        "a,1,first one\né,65536,2024-01-01\n",
	"units":                "a 1 B\né 64 KiB\n",
	"thousands":            "a 1\né 65,536\n",
	"no final newline":     "a 1\né 65536",
	"blank lines":          "\n \na 1\n\t\n\né 65536\n\n",
	"empty rows":           ",,\nkey,size\n,\na,1\n\"\",\"\"\né,65536\n",
	"CRLF":                 "a 1\r\né 65536\r\n",
	"CR":                   "a 1\ré 65536\r",
	"BOM":                  "\ufeffkey,size\na,1\n\ufeffkey,size\né,65536\n",
	"UTF-16LE":             utf16("key\tsize\r\na\t1\r\né\t65536\r\n", unicode.LittleEndian, unicode.UseBOM),
	"UTF-16BE":             utf16("a 1\né 65536", unicode.BigEndian, unicode.UseBOM),
	"header":               "Key Size\na 1\né 64 KiB\n",
	"commented header":     "# key size\na 1\né 65536\n",
	"quoted header":        "\"key\",\"size\"\na,1\n\"key\",\"size\"\né,65536\n",
	"synonyms":             "Bytes;Digest\n1;a\n65536;é\n",
	"names of two words":   "Object Key  Size (bytes)\na           1\né           64 KiB\n",
	"size first":           "size name\n1 a\n64KiB é\n",
	"size first, padded":   "size  name\n1  a\n64 KiB  é\n",
	"key over synonym":     "id,name,key,size,\n7,x,a,1,\n8,y,é,65536,\n",
	"index column":         ",key,size\n0,a,1\n1,é,65536\n",
	"unit column":          "key,size,unit\na,1,B\né,64,KiB\n",
	"line break in a note": "key,size,note\na,1,\"one\n\ntwo\"\né,65536,\n",
	"title":                "Objects to keep\nExported on 3 May, by Ann\n\nkey,size\na,1\né,65536\n",
	"title with names":     "Objects by name and size\n\nkey,size\na,1\né,65536\n",
	"padded title":         "Objects to keep,,\n,,\nkey,size,note\na,1\né,65536\n",
	"sep line":             "sep=;\nkey;size\na;1\né;65536\n",
	"sep line for a bar":   "sep=|\na|1\né|65536\n",
	"joined tables":        "KEY  SIZE\na    1\nSIZE   KEY\n65536  é\n",
	"JSON":                 `{"key":"a","size":1}` + "\n" + `{"key":"\u00e9","size":65536}`,
	"loose JSON":           ` { "Size" : 1.0 , "x":{"key":[1,null]}, "KEY" : "a" } ` + "\r\n\r\n" + `{"digest":"é","bytes":"64 KiB","ok":true}`,
}

func TestFormsOfOneList(t *testing.T) {
	for name, text := range forms {
		t.Run(name, func(t *testing.T) {
			checkRead(t, text, Size, "a=1|é=65536")
			checkRead(t, text, 0, "a|é")
			checkRead(t, text, Size|Strict, "a=1|é=65536")
		})
	}
}

const (
	reserveTable = `KEY       SIZE    STATUS    GENERATION  NODES    ADDRS
"a b"     64 KiB  reserved  7           n1,n2    h1:80,h2:80
c         5       conflict  -           -        -
`
	lsTable = `NAMESPACE  KEY  SIZE     STATE    NODES    ADDRS
default    a    1.5 MiB  stored   "n1,n2"  -
photos     "-"  2        lost     -        -
photos     c    -        missing  -        -
`
	reserveLine = `{"key":"` + digest + `","size":65536,"nodes":["node-1","node-2"],"addrs":["10.0.0.1:9000","10.0.0.2:9000"],"generation":123456789,"status":"reserved"}`
)

var accepted = []struct {
	need       Columns
	text, want string
}{
	{Size, "", ""},
	{Size, "key,size\n", ""},
	{0, "a\nb\nc\nname\n{1234-abcd}\n#1\n-\n5\"", `a|b|c|name|{1234-abcd}|#1|-|5"`},
	{0, "\"my file.txt\"\n\" a, \"\"b\"\" \"", `my file.txt| a, "b" `},
	{0, "Key\nmy file.txt\nphoto 2024\na,b\nname\nKey\n\"Key\"", "my file.txt|photo 2024|a,b|name|Key"},
	{0, "File name\nmy file.txt", "my file.txt"},
	{0, "my file.txt,100\nyour file.txt,2", "my file.txt|your file.txt"},
	{0, "my file.txt\tnote", "my file.txt"},
	{0, digest + "  my file.txt", digest},
	{0, "a\t100\tn1,n2", "a"},
	{0, "KEY  CANDIDATES\na    n1,n2", "a"},
	{Strict, "key;size\na;65.536", "a"},
	{0, "key,comment\na,not a size", "a"},
	{Size, "name 5\nkey 6\nsize 7", "name=5|key=6|size=7"},
	{Size, strings.ToUpper(digest) + " 65,536", strings.ToUpper(digest) + "=65536"},
	{Size, "a 1\nb 1,048,576", "a=1|b=1048576"},
	{Size, "a 1\ntotal 2\n\"sum\" 3", "a=1|total=2|sum=3"},
	{Size, "a,1\n" + digest + ",2\n" + digest + ",3KB", "a=1|" + digest + "=2|" + digest + "=3000"},
	{0, "key,size,2024 cost\na,1,2\nkey,size,2024 cost\nb,1,2", "a|b"},
	{0, "a,1\nb,", "a|b"},
	{0, digest + " , 1\nmy file.txt,2", digest + "|my file.txt"},
	{Size, "a 256TiB", "a=281474976710656"},
	{Size, "a,b 100", "a,b=100"},
	{Size, "my file,100\nphoto 1,200", "my file=100|photo 1=200"},
	{Size, "a, b;1 048 576", "a, b=1048576"},
	{Size, "key      size\nmy file  1\nlong-key 2", "my file=1|long-key=2"},
	{Generation, "a 7\nb 18446744073709551615", "a@7|b@18446744073709551615"},
	{Generation, reserveTable + reserveTable, "a b@7[n1 n2]:reserved|c:conflict|a b@7[n1 n2]:reserved|c:conflict"},
	{Size | Generation, reserveTable, "a b=65536@7[n1 n2]:reserved|c=5:conflict"},
	{Generation, reserveLine, digest + "@123456789[node-1 node-2]:reserved"},
	{Generation, `{"key":"a","generation":"9007199254740993"}` + "\n" + `{"key":"b","status":"conflict","nodes":null}`, "a@9007199254740993|b:conflict"},
	{Size | Nodes, lsTable, "default::a=1572864[n1 n2]:stored|photos::-=2:lost|photos::c:missing"},
	{Size | Nodes, `{"namespace":"x","key":"a","size":1,"nodes":["n1"],"addrs":[],"state":" Stored "}`, "x::a=1[n1]:stored"},
	{Size | Nodes, "a 1 n1,n2\nb 2 KB n3\nc 3 b", "a=1[n1 n2]|b=2000[n3]|c=3[b]"},
	{Size | Nodes, "a,1,\"n1, n2\"\nb,2,n3;n4", "a=1[n1 n2]|b=2[n3 n4]"},
	{0, `{"key":"\ud83d\ude00\ufffd\"\\"}`, "😀\ufffd\"\\"},
}

func TestAccepted(t *testing.T) {
	for _, c := range accepted {
		checkRead(t, c.text, c.need, c.want)
	}
}

var refused = []struct {
	need  Columns
	text  string
	line  int
	cause string
}{
	{0, "my file.txt\nb\n", 1, "where the key ends"},
	{0, "a\nmy file.txt", 2, "where the key ends"},
	{0, "a\nphoto 2024", 2, "where the key ends"},
	{0, "a 100 n1,n2", 1, "where the key ends"},
	{Size, "a 1,048,576", 1, "two ways"},
	{Size, "photo 1,65536", 1, "two ways"},
	{Size, "a,1200,5", 1, "a later column"},
	{0, "key\na\n{\"key\":\"b\"}", 2, "a later line is JSON"},
	{0, "photo 2024\nb", 2, "this key is alone"},
	{0, "photo,2024\nb", 2, "this key is alone"},
	{0, "a\nb,", 2, "where the key ends"},
	{Size, "key,size\na,1\nb,2\nTotal,3", 4, "sum of the sizes"},
	{0, "key,size\na,1\nb,2\nTotal,3", 4, "sum of the sizes"},
	{0, "```jsonl\n" + `{"key":"a"}`, 1, "a later line is JSON"},
	{Size | Strict, "size key\n5\tsub/a\n4101\tsub\n", 3, "may be a folder"},
	{0, "Smith,John", 1, "where the key ends"},
	{0, "track 01", 1, "where the key ends"},
	{0, "part 2 final.txt", 1, "where the key ends"},
	{0, "file one\nb", 1, "where the key ends"},
	{0, "key size\nmy file.txt", 2, "where the key ends"},
	{0, "Inventory\nkey\na", 1, "line 2 reads as a header"},
	{0, "a\u00a0", 1, "invisible"},
	{0, "a\x1b[0m", 1, "control character"},
	{0, "caf\xe9", 1, "save the list as UTF-8"},
	{0, strings.Repeat("k", 1025), 1, "limit is 1024"},
	{0, "a\n" + strings.Repeat("k", maxLineLength+1) + "\n", 2, "longer than"},
	{Size, utf16("a 1\n", unicode.LittleEndian, unicode.IgnoreBOM), 1, "save the list as UTF-8"},
	{0, "a\x00b\x00", 1, "one entry a line"},
	{0, "PK\x03\x04", 1, "save the list as CSV"},
	{0, "\xff\xfea\x00\x00\xd8b\x00", 1, "UTF-16 text is damaged"},
	{Size, "a\nb\n", 1, `size is missing after "a"`},
	{Size, "```csv\nkey,size\na,1\n```\n", 4, "Markdown fence"},
	{Size, "a 1\r\n\r\nb\r\n", 3, "size is missing"},
	{Size, "a 12x\nb 1", 1, "unknown unit"},
	{Size, "a -1", 1, "negative"},
	{Size, "a 257TiB", 1, "over the limit"},
	{Size, "a 1\n" + digest + " 281474976710657", 2, "over the limit"},
	{Size, "key,size\na,NaN", 2, "not a size"},
	{Size, "key,size\na,", 2, "size is missing"},
	{Size, "key,size\na,65.536", 2, "ambiguous"},
	{Size, `{"key":"a","size":null}`, 1, "size is missing"},
	{Size, "a,1.2E+07", 1, "rounded"},
	{Size, "a 64 K", 1, "ambiguous"},
	{Size, "a 1,5 MB", 1, "two ways"},
	{Size, "a;1\nb;1,5 MB", 2, "with a point"},
	{Size, "a,1,5 MB", 1, "part of the size"},
	{Size, "a,1,048,576", 1, "part of the size"},
	{Size, "a,64,KiB", 1, "part of the size"},
	{Size, digest + " 1 048 576", 1, "part of the size"},
	{Size, "photo 1,200", 1, "two ways"},
	{Size, "my file.txt 100", 1, "where the key ends"},
	{Size, "photo 2024 100", 1, "where the key ends"},
	{Size, "a,1\nphoto 2024", 2, "same separator"},
	{Size, "a,1\n,2", 2, "key is empty"},
	{Size, "\"a 1", 1, "not closed"},
	{Size, "\"a\"b 1", 1, "closing quote"},
	{Size, "key,size\n\"a,1\nb,2", 2, "not closed"},
	{Size, "key,size\n\"a\nb\",2", 2, "control character"},
	{Size, "key,size\na,1,024", 2, "3 columns and the header has 2"},
	{Size, "key size\nphoto 2024 100", 2, "3 columns and the header has 2"},
	{Size, "key,size (MB)\na,1", 1, "no size column"},
	{Size, "name,sha256,size\na,b,1", 1, `both "name" and "sha256"`},
	{Size, "Inventory 2024\nkey size\na 1", 1, "line 2 reads as a header"},
	{Size, "Objects to keep\na 1", 1, "where the key ends"},
	{Size, digest + " 12x\nkey size\na 1", 1, "unknown unit"},
	{Size, strings.Repeat("title\n", maxTitleLines+1) + "key size\na 1", 1, "size is missing"},
	{Generation, "a", 1, "generation is missing"},
	{Generation, "a 7KB", 1, "not a generation"},
	{Generation, "a  100  reserved  7  n1", 1, "where the key ends"},
	{Generation, "a,100,reserved,7,n1", 1, "could be the generation"},
	{Size, "a 1.5 MB old", 1, "where the key ends"},
	{Size, "a\t1\n" + digest + " 2", 2, "same separator"},
	{Size, "size name\n64 KiB é", 2, "unit or the start of the key"},
	{Generation, `{"key":"a","status":"reserved"}`, 1, "generation is missing"},
	{Size | Nodes, "a 1", 1, "nodes are missing"},
	{Size | Nodes, "a,1,n1,n2", 1, "follow the nodes"},
	{0, `{"key":"a","namespace":"x/y"}`, 1, "namespace"},
	{0, `{"key":"a"`, 1, "whole JSON object"},
	{0, `{"key":"a"}{"key":"b"}`, 1, "whole JSON object"},
	{0, `[{"key":"a"}]`, 1, "jq -c"},
	{0, "{\n\"key\": \"a\"\n}", 1, "jq -c"},
	{0, `{"key":"a"}` + "\nwarning", 2, "not a JSON object"},
	{0, `{"size":1}`, 1, `no "key"`},
	{0, `{"key":"a","key":"b"}`, 1, "could be the key"},
	{0, `{"key":true}`, 1, "must be a string"},
	{0, `{"key":["a"]}`, 1, "one value"},
	{0, `{"key":"a","nodes":[1]}`, 1, "array of strings"},
	{0, `{"key":"\ud800"}`, 1, "surrogate"},
	{0, "{\"key\":\"\xff\"}", 1, "UTF-8"},
}

func TestRefused(t *testing.T) {
	for _, c := range refused {
		got, err := readAll(strings.NewReader(c.text), c.need)
		bad, ok := errors.AsType[*LineError](err)
		if !ok || bad.Line != c.line || !strings.Contains(bad.Cause.Error(), c.cause) {
			t.Errorf("%.80q with columns %d gives %q, %v; want line %d: %s", c.text, c.need, describe(got), err, c.line, c.cause)
		}
	}
}

func TestEntriesAboveAnErrorKeepTheirLines(t *testing.T) {
	got, err := readAll(strings.NewReader("A title\r\nkey size\r\na 1\r\n\rb 2\nc x\n"), Size)
	var lines []int
	for _, entry := range got {
		lines = append(lines, entry.Line)
	}
	if !slices.Equal(lines, []int{3, 5}) || err == nil || !strings.HasPrefix(err.Error(), "line 6: ") {
		t.Errorf("got lines %v, %v; want 3 and 5, and an error on line 6", lines, err)
	}
}
