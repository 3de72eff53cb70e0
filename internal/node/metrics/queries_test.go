//go:build unix

package metrics_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/model"
	"go.yaml.in/yaml/v3"

	"github.com/placer/placer/internal/node/conditions"
)

const (
	alertsFile    = "../../../deploy/monitoring/alerts.yaml"
	alertTestFile = "../../../deploy/monitoring/alerts_test.yaml"
	dashboardFile = "../../../deploy/monitoring/dashboard.json"
	manualFile    = "../../../docs/monitoring.md"
)

var (
	selectorPattern = regexp.MustCompile(`(placer_\w+)(?:\{([^}]*)\})?`)
	matcherPattern  = regexp.MustCompile(`(\w+)(=|!=|=~|!~)"([^"]*)"`)
	groupingPattern = regexp.MustCompile(`by \(([^)]*)\)`)
)

// operatorsLabels are those that a ServiceMonitor gives each target, besides job and instance.
var operatorsLabels = []string{"namespace", "service", "pod", "container", "endpoint"}

// valuesOf collects a key's strings from anywhere in a YAML or JSON file.
func valuesOf(t *testing.T, file, key string) (values []string) {
	var walk func(*yaml.Node)
	walk = func(n *yaml.Node) {
		for i, child := range n.Content {
			if n.Kind == yaml.MappingNode && i%2 == 0 && child.Value == key {
				values = append(values, n.Content[i+1].Value)
			}
			walk(child)
		}
	}
	var root yaml.Node
	if err := yaml.Unmarshal(must(os.ReadFile(file)), &root); err != nil {
		t.Fatal(err)
	}
	if walk(&root); len(values) == 0 {
		t.Fatalf("%s has no %q", file, key)
	}
	return values
}

// faults says where a query names a metric or a label that the samples lack.
// Values are checked too, but for codes: few of those have occurred.
func faults(query string, samples model.Vector) (found []string) {
	known := []string{"job", "instance"}
	selectors := selectorPattern.FindAllStringSubmatch(query, -1)
	if len(selectors) == 0 {
		return []string{"it names no metric of placer's"}
	}
	for _, selector := range selectors {
		series := slices.DeleteFunc(slices.Clone(samples), func(s *model.Sample) bool { return string(s.Metric[model.MetricNameLabel]) != selector[1] })
		if len(series) == 0 {
			return append(found, "there is no "+selector[1])
		}
		for label := range series[0].Metric {
			known = append(known, string(label))
		}
		for _, m := range matcherPattern.FindAllStringSubmatch(selector[2], -1) {
			label, pattern := m[1], regexp.MustCompile("^(?:"+m[3]+")$")
			if slices.Contains(operatorsLabels, label) {
				found = append(found, "prometheus-operator overwrites the label "+label)
			}
			if label == "code" || strings.HasPrefix(m[3], "$") {
				pattern = regexp.MustCompile(".")
			}
			if label != "job" && !slices.ContainsFunc(series, func(s *model.Sample) bool { return pattern.MatchString(string(s.Metric[model.LabelName(label)])) }) {
				found = append(found, "no "+selector[1]+" has "+m[0])
			}
		}
	}
	for _, grouping := range groupingPattern.FindAllStringSubmatch(query, -1) {
		for label := range strings.SplitSeq(grouping[1], ", ") {
			if !slices.Contains(known, label) {
				found = append(found, "there is no label "+label)
			}
		}
	}
	return found
}

func checkQueries(t *testing.T, samples model.Vector) {
	for _, kind := range conditions.Kinds { // few of them hold in any one cluster
		samples = append(samples, &model.Sample{Metric: model.Metric{
			model.MetricNameLabel: "placer_condition", "cluster": "c", "kind": model.LabelValue(kind), "severity": model.LabelValue(kind.Severity()), "node": "n",
		}})
	}
	for _, query := range slices.Concat(valuesOf(t, alertsFile, "expr"), valuesOf(t, dashboardFile, "expr")) {
		for _, fault := range faults(query, samples) {
			t.Errorf("%s: %s", query, fault)
		}
	}
	for _, wrong := range []string{`up`, `placer_redy`, `placer_ready{code="OK"}`, `placer_node_state{state="gone"}`, `sum by (zone) (placer_ready)`,
		`placer_grpc_calls_total{service="placer.v1.PlacerService"}`} {
		if len(faults(wrong, samples)) != 1 {
			t.Errorf("%s has the faults %q", wrong, faults(wrong, samples))
		}
	}
}

func checkNames(t *testing.T, families []*dto.MetricFamily) {
	families = slices.DeleteFunc(families, func(f *dto.MetricFamily) bool { return !strings.HasPrefix(f.GetName(), "placer_") })
	for _, problem := range must(promlint.NewWithMetricFamilies(families).Lint()) {
		t.Errorf("%s: %s", problem.Metric, problem.Text)
	}
	manual := string(must(os.ReadFile(manualFile)))
	for _, f := range families {
		if !strings.Contains(manual, "`"+f.GetName()+"`") {
			t.Errorf("%s lacks %s", manualFile, f.GetName())
		}
	}
}

func TestEveryAlertIsTestedAndDocumented(t *testing.T) {
	tested, manual := valuesOf(t, alertTestFile, "alertname"), string(must(os.ReadFile(manualFile)))
	for _, alert := range valuesOf(t, alertsFile, "alert") {
		if !slices.Contains(tested, alert) || !strings.Contains(manual, "`"+alert+"`") {
			t.Errorf("%s is not in both %s and %s", alert, alertTestFile, manualFile)
		}
	}
}

func TestEachConditionIsDocumentedAndRaisesOneAlertOfItsSeverity(t *testing.T) {
	queries, severities, manual := valuesOf(t, alertsFile, "expr"), valuesOf(t, alertsFile, "severity"), string(must(os.ReadFile(manualFile)))
	for _, kind := range conditions.Kinds {
		labels := map[string]string{"kind": string(kind), "severity": string(kind.Severity())}
		misses := func(m []string) bool {
			return regexp.MustCompile("^(?:"+m[3]+")$").MatchString(labels[m[1]]) == strings.HasPrefix(m[2], "!")
		}
		var raised, want []string
		for i, query := range queries {
			if strings.Contains(query, "placer_condition") && !slices.ContainsFunc(matcherPattern.FindAllStringSubmatch(query, -1), misses) {
				raised = append(raised, severities[i])
			}
		}
		if kind.Severity() != conditions.Notice {
			want = []string{labels["severity"]}
		}
		if !slices.Equal(raised, want) {
			t.Errorf("%s raises alerts of the severities %q, want %q", kind, raised, want)
		}
		if !strings.Contains(manual, "| `"+string(kind)+"` | "+labels["severity"]+" |") {
			t.Errorf("%s lacks a row for %s, which is a %s", manualFile, kind, kind.Severity())
		}
	}
}

func TestPromtoolPassesTheRulesAndParsesTheDashboard(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("promtool"); err != nil || testing.Short() {
		t.Skip("this test needs promtool on PATH, and does not run with -short")
	}
	var rules []map[string]string
	for _, query := range valuesOf(t, dashboardFile, "expr") {
		rules = append(rules, map[string]string{"record": "panel", "expr": strings.ReplaceAll(query, "$__rate_interval", "5m")})
	}
	panels := filepath.Join(t.TempDir(), "panels.yaml")
	if err := os.WriteFile(panels, must(yaml.Marshal(map[string]any{"groups": []any{map[string]any{"name": "panels", "rules": rules}}})), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, args := range [][]string{{"check", "rules", "--lint-fatal", alertsFile}, {"test", "rules", alertTestFile}, {"check", "rules", "--lint=none", panels}} {
		if out, err := exec.CommandContext(t.Context(), "promtool", args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %q: %v\n%s", args, err, out)
		}
	}
}
