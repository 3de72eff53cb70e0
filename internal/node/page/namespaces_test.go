package page_test

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/namespaces"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// listMany gives 10,000 namespaces. Each is larger than the one before, and the first three have quotas.
func listMany(context.Context, ...placement.Namespace) ([]namespaces.Info, error) {
	all := make([]namespaces.Info, 10_000)
	for i := range all {
		all[i] = namespaces.Info{
			Name: placement.Namespace(fmt.Sprint("team-", i)), Kind: directory.Managed, Policy: placement.Policy{Copies: 3},
			Usage: record.Usage{Stored: record.Count{Objects: 1000, Bytes: uint64(i+1) << 23}},
		}
	}
	all[0].Name, all[0].Settings, all[0].Policy.Class = "<u>small", cluster.Namespace{QuotaObjects: 1000}, "<u>ssd"
	all[1].Settings = cluster.Namespace{Quota: 17 << 20, QuotaObjects: 5000}
	all[2].Settings = cluster.Namespace{Quota: 1 << 30}
	all[9999].Settings.Removal = cluster.RemoveAll
	return all, nil
}

func TestTenThousandNamespacesGetAFewRows(t *testing.T) {
	_, body := get(t, startFake(t, 0).URL+"/live/namespaces", "")
	text := strings.Join(strings.Fields(regexp.MustCompile(`<[^>]*>`).ReplaceAllString(body, " ")), " ")
	for _, want := range []string{
		"Quota team-9999 managed being removed 1,000 78 GiB 3 team-9998 ",
		"team-2 managed 1,000 24 MiB 3 2.3% of 1.0 GiB team-1 managed near its quota 1,000 16 MiB 3 94.1% of 17 MiB or 5,000 objects",
		"&lt;u&gt;small managed at its quota 1,000 8.0 MiB 3 &lt;u&gt;ssd 100.0% of 1,000 objects",
		"The other 9,987 namespaces hold 9,987,000 objects",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}
