package keylist

import (
	"errors"
	"strings"
	"testing"
)

// Each listing is of the files "a,b.txt", "notes 2023" and "sub/my  photo.jpg".
var recipes = map[string]string{
	"find -printf, aws s3api": "a,b.txt\t2\nnotes 2023\t3\nsub/my  photo.jpg\t65536\n",
	"du -b":                   "size key\n2\ta,b.txt\n3\tnotes 2023\n65536\tsub/my  photo.jpg\n",
	"rclone ls":               "size key\n        2 a,b.txt\n        3 notes 2023\n    65536 sub/my  photo.jpg\n",
	"rclone lsf --csv":        "key,size\n\"a,b.txt\",2\nnotes 2023,3\nsub/my  photo.jpg,65536\n",
	"rclone lsl": `size date time key
        2 2025-03-01 10:11:12.134651311 a,b.txt
        3 2025-03-01 10:11:12.134651311 notes 2023
    65536 2025-03-01 10:11:12.134651311 sub/my  photo.jpg`,
	"aws s3 ls": `date time size key
2025-03-01 10:11:12          2 a,b.txt
2025-03-01 10:11:12          3 notes 2023
2025-03-01 10:11:12      65536 sub/my  photo.jpg`,
	"mc ls --json": `{"status":"success","type":"file","size":2,"key":"a,b.txt","etag":"","versionOrdinal":1}
{"status":"success","type":"file","size":3,"key":"notes 2023","etag":"","versionOrdinal":1}
{"status":"success","type":"file","size":65536,"key":"sub/my  photo.jpg","etag":"","versionOrdinal":1}`,
}

func TestRecipesAreReadExactly(t *testing.T) {
	for name, text := range recipes {
		t.Run(name, func(t *testing.T) {
			for _, need := range []Columns{Size, Size | Strict, Strict} {
				got, err := readAll(strings.NewReader(text), need)
				var keys []string
				for _, entry := range got {
					keys = append(keys, strings.TrimSuffix(describe([]Entry{entry}), ":success"))
				}
				want := "a,b.txt=2|notes 2023=3|sub/my  photo.jpg=65536"
				if need == Strict {
					want = "a,b.txt|notes 2023|sub/my  photo.jpg"
				}
				if err != nil || strings.Join(keys, "|") != want {
					t.Errorf("columns %d give %q, %v", need, keys, err)
				}
			}
		})
	}
}

func TestRawListingsGiveNoEntry(t *testing.T) {
	for text, hint := range map[string]string{
		"total 8\n-rw-r--r-- 1 ann ann 1200 Mar  1 10:11 a.jpg\n":        "ls -l",
		"-rw-r--r-- 1 ann ann 1200 Mar  1 10:11 a.jpg\n":                 "ls -l",
		"  1025 4 -rw-r--r--   1 ann  ann   1200 Mar  1 10:11 ./a.jpg\n": "find -ls",
		"total 8\n4 a.jpg\n": "ls -s",
		"1200\t./a.jpg\n":    "du",
		"4.0K\t./a.jpg\n":    "du",
		"1200\t7\n":          "",
		"     1200 7\n":      "",
		"     1200 a.jpg\n":  "rclone ls",
		"     1200 2025-03-01 10:11:12.134651311 a.jpg\n":                 "rclone lsl",
		"fb4aa89fb89bf94d0590a3174d1193ff  a.jpg\n":                       "",
		"[2025-03-01 10:11:12 UTC] 1.2KiB STANDARD a.jpg\n":               "mc ls",
		`{"status":"error","error":{"message":"Unable to list folder."}}`: `no "key"`,
		`{"key":"a","size":0,"isDeleteMarker":true}`:                      "delete marker",
		`{"Path":"sub/a","Name":"a","Size":1}`:                            "could be the key",
		"2025-03-01 10:11:12       1200 a.jpg\n":                          "aws s3 ls",
		"                           PRE sub/\n":                           "aws s3 ls",
		"CONTENTS\tfb4a\ta.jpg\t2025-03-01T10:11:12Z\t1200\tSTANDARD\n":   "",
		"a.jpg\tb.jpg\tc.jpg\n":                                           "",
		`"photos","a.jpg","1200"`:                                         "S3 inventory",
		`"photos","7","1200"`:                                             "S3 inventory",
		"Bucket, Key, Size\n\"photos\",\"my+cat.jpg\",\"50\"\n":           "URL-encoded",
		"sub/;4096\n":                 "",
		"size key\n4096\t.\n":         "may be a folder",
		"key,size\nsub/,4096\n":       "may be a folder",
		"part 2 final.txt\n":          "where the key ends",
		"a;5;1200\n":                  "",
		"size key\n1200 B side.mp3\n": "unit or the start of the key",
		"size key\n1200 a.jpg \n":     "spaces around",
		"date time size key\n                           PRE sub/\n": "2 columns",
	} {
		wantNoEntry(t, text, Strict, hint)
		wantNoEntry(t, text, Size|Strict, hint)
	}
}

func TestNamesAreNotCutShort(t *testing.T) {
	for text, hint := range map[string]string{
		"notes 2023\nnotes 2024\n": "where the key ends",
		"notes,2023\n":             "where the key ends",
		"notes;2023\n":             "where the key ends",
		"notes,\n":                 "where the key ends",
		"notes \n":                 "spaces around",
		"key\n notes\n":            "spaces around",
		"notes \t5\n":              "spaces around",
		"sub:\na.jpg\n":            "ls -R",
		"my notes\nname\nz\n":      "where the key ends",
		"file type\nmy notes\n":    "where the key ends",
	} {
		wantNoEntry(t, text, Strict, hint)
	}
	checkRead(t, "key\nnotes 2023\nfile size\nnotes 2024\n", Strict, "notes 2023|file size|notes 2024")
	checkRead(t, digest+" 5\n\"notes\" 2023\n", Strict, digest+"|notes")
}

func wantNoEntry(t *testing.T, text string, need Columns, hint string) {
	t.Helper()
	got, err := readAll(strings.NewReader(text), need)
	if len(got) > 0 || !errors.As(err, new(*LineError)) || !strings.Contains(err.Error(), hint) {
		t.Errorf("%q with columns %d gives %q, %v; want only an error with %q", text, need, describe(got), err, hint)
	}
}

func TestFoldersAreMarked(t *testing.T) {
	checkRead(t, `{"type":"folder","size":0,"key":"sub/"}`+"\n"+`{"Path":"d","Size":-1,"IsDir":true}`+"\n"+`{"key":"a","size":1,"type":["x"]}`,
		Size|Strict, "sub/ (folder)|d (folder)|a=1")
}
