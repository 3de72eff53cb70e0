package ctl

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/units"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

type explainJSON struct {
	Namespace  string          `json:"namespace"`
	Key        string          `json:"key"`
	Size       uint64          `json:"size"`
	State      string          `json:"state"`
	Generation uint64          `json:"generation"`
	Nodes      []string        `json:"nodes"`
	Addrs      []string        `json:"addrs"`
	URLs       []string        `json:"urls,omitempty"`
	Candidates []string        `json:"candidates"`
	Verdicts   []verdictJSON   `json:"verdicts"`
	Partition  uint32          `json:"partition"`
	Home       string          `json:"home"`
	Replicas   uint32          `json:"replicas"`
	Class      string          `json:"class"`
	Refusal    string          `json:"refusal"`
	Problem    string          `json:"problem"`
	File       *fileLayoutJSON `json:"file,omitempty"`
	Elsewhere  []elsewhereJSON `json:"elsewhere"`
}

type fileLayoutJSON struct {
	Namespace string          `json:"namespace"`
	Size      uint64          `json:"size"`
	Chunks    uint64          `json:"chunks"`
	Located   uint64          `json:"located"`
	Problem   string          `json:"problem"`
	Shares    []fileShareJSON `json:"shares"`
}

type fileShareJSON struct {
	Node   string `json:"node"`
	Alive  bool   `json:"alive"`
	Chunks uint64 `json:"chunks"`
	Bytes  uint64 `json:"bytes"`
}

type elsewhereJSON struct {
	Namespace string `json:"namespace"`
	File      bool   `json:"file"`
}

type verdictJSON struct {
	nodeJSON
	Candidate bool   `json:"candidate"`
	Chosen    bool   `json:"chosen"`
	Reason    string `json:"reason"`
	Trust     string `json:"trust"`
	Held      bool   `json:"held"`
}

func newExplainCommand(s *session) *cobra.Command {
	return &cobra.Command{
		Use:   "explain KEY",
		Short: "Say where an object or a file is, or where it would go",
		Long: `Show a key's candidates with their load and state, its holders, how far each copy
is trusted, and whether it can be read now. For a key that is not there, show where
it would go now, and name other namespaces that have it. For the name of a file
from 'file put', show which nodes have its chunks.`,
		Example: `  placerctl explain photos/cat.jpg
  placerctl explain monday.tar`,
		Args: cli.Takes("KEY"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error { return runExplain(cmd.Context(), s, args[0]) }),
	}
}

func runExplain(ctx context.Context, s *session, key string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	answer, err := s.placer.Explain(ctx, &placerv1.ExplainRequest{Namespace: s.namespace, Key: key})
	if err != nil {
		return err
	}
	if s.json() {
		return writeJSON(s.stdout, newExplainJSON(answer))
	}
	if answer.GetFile() != nil {
		err = printFileLayout(s, key, answer.GetFile())
	} else {
		err = printExplanation(s, answer)
	}
	printSentences(s, "Hint", each.Map(answer.GetElsewhere(), func(e *placerv1.Elsewhere) string {
		what := "this key"
		if e.GetFile() {
			what = "a file of this name"
		}
		return fmt.Sprintf("namespace %s has %s; add -n %[1]s", e.GetNamespace(), what)
	}))
	return err
}

func printFileLayout(s *session, name string, f *placerv1.FileLayout) error {
	s.printf("File       %s, in namespace %s", name, f.GetNamespace())
	if f.GetProblem() != "" {
		s.printf("State      cannot be read now: %s", f.GetProblem())
	} else {
		s.printf("State      stored")
	}
	if f.GetProblem() == "" || f.GetChunks() > 0 {
		s.printf("Size       %s in %s", units.FormatSize(f.GetSize()), count(f.GetChunks(), "chunk"))
	}
	if 0 < f.GetLocated() && f.GetLocated() < f.GetChunks() {
		s.printf("Looked up  only %s; 'placerctl file check' looks at all", count(f.GetLocated(), "chunk"))
	}
	if len(f.GetShares()) > 0 {
		s.printf("")
	}
	out := s.newRows("node", "zone", "state", "alive", "chunks", "size")
	for _, share := range f.GetShares() {
		node := share.GetNode()
		out.name(node.GetName())
		out.name(node.GetZone())
		out.name(node.GetState())
		out.name(yesNo(node.GetAlive()))
		out.number(share.GetChunks())
		out.prose(units.FormatSize(share.GetBytes()))
		out.end()
	}
	return out.flush()
}

func printExplanation(s *session, answer *placerv1.ExplainResponse) error {
	record := answer.GetRecord()
	s.printf("Key        %s, in namespace %s", record.GetKey(), record.GetNamespace())
	state, holders := wireName(record.GetState()), "Holders "
	if record.GetState() == placerv1.State_STATE_STORED && answer.GetProblem() != "" {
		state = "cannot be read now"
	} else if record.GetState() == placerv1.State_STATE_PENDING {
		holders = "Reserved"
	}
	if record.GetState() == placerv1.State_STATE_MISSING {
		s.printf("State      missing")
	} else {
		s.printf("State      %s, %s, generation %d", state, units.FormatSize(record.GetSize()), record.GetGeneration())
	}
	if answer.GetProblem() != "" {
		s.printf("Problem    %s", answer.GetProblem())
	}
	if len(record.GetNodes()) > 0 {
		s.printf("%s   %s", holders, strings.Join(record.GetNodes(), ", "))
	}
	for _, url := range record.GetUrls() {
		if url != "" {
			s.printf("URL        %s", url)
		}
	}
	if answer.GetRefusal() != "" {
		s.printf("A write    would be refused: %s", answer.GetRefusal())
	}
	if answer.GetClass() != "" {
		s.printf("Policy     %s in class %s", count(answer.GetReplicas(), "replica"), printable(answer.GetClass()))
	}
	s.printf("Partition  %d, served by %s", answer.GetPartition(), answer.GetHome())
	s.printf("")
	out := s.newRows("node", "zone", "state", "alive", "fill", "candidate", "chosen", "reason")
	for _, v := range answer.GetVerdicts() {
		node := v.GetNode()
		out.name(node.GetName())
		out.name(node.GetZone())
		out.name(node.GetState())
		out.name(yesNo(node.GetAlive()))
		out.prose(units.Percent(nodeFill(node)))
		out.name(yesNo(v.GetCandidate()))
		out.name(yesNo(v.GetChosen()))
		out.prose(v.GetReason())
		out.end()
	}
	return out.flush()
}

func newExplainJSON(answer *placerv1.ExplainResponse) explainJSON {
	record := answer.GetRecord()
	out := explainJSON{
		Replicas: answer.GetReplicas(), Class: answer.GetClass(), Refusal: answer.GetRefusal(),
		Namespace: record.GetNamespace(), Key: record.GetKey(), Size: record.GetSize(), State: wireName(record.GetState()),
		Generation: record.GetGeneration(), Nodes: neverNull(record.GetNodes()), Addrs: neverNull(record.GetAddrs()), URLs: record.GetUrls(),
		Candidates: []string{}, Verdicts: []verdictJSON{}, Partition: answer.GetPartition(), Home: answer.GetHome(),
		Problem:   answer.GetProblem(),
		Elsewhere: each.Map(answer.GetElsewhere(), func(e *placerv1.Elsewhere) elsewhereJSON { return elsewhereJSON{e.GetNamespace(), e.GetFile()} }),
	}
	if f := answer.GetFile(); f != nil {
		shares := each.Map(f.GetShares(), func(s *placerv1.FileShare) fileShareJSON {
			return fileShareJSON{s.GetNode().GetName(), s.GetNode().GetAlive(), s.GetChunks(), s.GetBytes()}
		})
		out.File = &fileLayoutJSON{f.GetNamespace(), f.GetSize(), f.GetChunks(), f.GetLocated(), f.GetProblem(), shares}
	}
	for _, v := range answer.GetVerdicts() {
		out.Verdicts = append(out.Verdicts, verdictJSON{newNodeJSON(v.GetNode()), v.GetCandidate(), v.GetChosen(), v.GetReason(), v.GetTrust(), v.GetHeld()})
		if v.GetCandidate() {
			out.Candidates = append(out.Candidates, v.GetNode().GetName())
		}
	}
	return out
}
