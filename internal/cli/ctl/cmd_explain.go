package ctl

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/units"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

type explainJSON struct {
	Namespace  string        `json:"namespace"`
	Key        string        `json:"key"`
	Size       uint64        `json:"size"`
	State      string        `json:"state"`
	Generation uint64        `json:"generation"`
	Nodes      []string      `json:"nodes"`
	Addrs      []string      `json:"addrs"`
	Candidates []string      `json:"candidates"`
	Verdicts   []verdictJSON `json:"verdicts"`
	Partition  uint32        `json:"partition"`
	Home       string        `json:"home"`
}

type verdictJSON struct {
	nodeJSON
	Candidate bool   `json:"candidate"`
	Chosen    bool   `json:"chosen"`
	Reason    string `json:"reason"`
}

func newExplainCommand(s *session) *cobra.Command {
	return &cobra.Command{
		Use:   "explain KEY",
		Short: "Say why an object is where it is, or where it would go",
		Long: `Show a key's candidates with their load and state, its holders, and why any
candidate was not chosen. For a key that is not there, show where it would go now.`,
		Example: `  placerctl explain photos/cat.jpg`,
		Args:    cli.Takes("KEY"),
		RunE:    s.withClient(func(cmd *cobra.Command, args []string) error { return runExplain(cmd.Context(), s, args[0]) }),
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
	record := answer.GetRecord()
	s.printf("Key        %s, in namespace %s", record.GetKey(), record.GetNamespace())
	if record.GetState() == placerv1.State_STATE_MISSING {
		s.printf("State      missing")
	} else {
		s.printf("State      %s, %s, generation %d", wireName(record.GetState()), units.FormatSize(record.GetSize()), record.GetGeneration())
	}
	if len(record.GetNodes()) > 0 {
		s.printf("Holders    %s", strings.Join(record.GetNodes(), ", "))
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
		Namespace: record.GetNamespace(), Key: record.GetKey(), Size: record.GetSize(), State: wireName(record.GetState()),
		Generation: record.GetGeneration(), Nodes: neverNull(record.GetNodes()), Addrs: neverNull(record.GetAddrs()),
		Candidates: []string{}, Verdicts: []verdictJSON{}, Partition: answer.GetPartition(), Home: answer.GetHome(),
	}
	for _, v := range answer.GetVerdicts() {
		out.Verdicts = append(out.Verdicts, verdictJSON{newNodeJSON(v.GetNode()), v.GetCandidate(), v.GetChosen(), v.GetReason()})
		if v.GetCandidate() {
			out.Candidates = append(out.Candidates, v.GetNode().GetName())
		}
	}
	return out
}
