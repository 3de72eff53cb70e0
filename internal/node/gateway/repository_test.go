package gateway_test

import (
	"time"

	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/internal/node/gateway"
)

// neighbours are folders of one namespace, with names that start like each other's keys.
var neighbours = []string{"", "laptop/", "laptop2/", "notes/", "posts/", "data2/"}

func testNeighbours(s site) {
	const team = "/restic/team/"
	kinds := []string{"data/", "index/", "keys/", "locks/", "snapshots/"}
	for _, folder := range neighbours {
		s.want(404, "HEAD "+team+folder+"config", "")
		s.want(200, "POST "+team+folder+"?create=true", "")
		s.want(200, "POST "+team+folder+"config", folder)
		for _, kind := range kinds {
			s.want(200, "POST "+team+folder+kind+digest(folder), folder)
		}
	}
	for i, folder := range neighbours {
		repo, next := team+folder, neighbours[(i+1)%len(neighbours)]
		for _, kind := range kinds {
			s.want(404, "GET "+repo+kind+digest(next), "")
			s.want(200, "DELETE "+repo+kind+digest(next), "")
		}
	}
	for _, folder := range neighbours {
		s.holds(team+folder+"config", folder)
		for _, kind := range kinds {
			s.holds(team+folder+kind, `["`+digest(folder)+"\"]\n")
		}
	}
	for _, folder := range neighbours {
		checkLocksAndNotes(s, folder)
	}
}

// checkLocksAndNotes checks that the locks and notes of a folder's repository count for no other.
func checkLocksAndNotes(s site, folder string) {
	repo, objects := "/restic/team/"+folder, "/objects/restic.team/"
	staleNote := "notes/posts/" + time.Now().UTC().AddDate(0, 0, -2).Format(time.DateOnly) + "/" + digest("stale")
	for _, other := range neighbours {
		s.send("PUT "+objects+other+staleNote, nil)
	}
	s.want(200, "DELETE "+repo+"locks/"+digest(folder), "")
	s.want(403, "DELETE "+repo+"config", "")
	s.want(200, "DELETE "+repo+"snapshots/"+digest(folder), "")

	partial := objects + folder + "notes/" + digest("partial listing\n")
	s.want(201, "PUT "+partial, "partial listing\n")
	s.want(403, "DELETE "+repo+"data/"+digest(folder), "")
	stored := func(key string) bool { return s.send("HEAD "+objects+key, nil).code == 200 }
	for _, other := range neighbours {
		if kept := stored(other + staleNote); kept == (other == folder) {
			s.Errorf("after the sweep of %q, whether %q has its old note is %v", folder, other, kept)
		}
		pack := room.Repack
		if other != folder {
			pack = room.Ordinary
			s.want(200, "POST /restic/team/"+other+"data/"+digest("b"), "b")
			s.want(200, "DELETE /restic/team/"+other+"data/"+digest("b"), "")
			s.want(200, "GET /restic/team/"+other+"locks/", "")
		}
		for path, want := range map[string]room.Priority{
			"data/" + digest(""): pack, "index/" + digest(""): room.Index, "locks/" + digest(""): room.Lock, "notes/" + digest(""): room.Lock,
			staleNote: room.Lock, "snapshots/" + digest(""): room.Ordinary, "config": room.Ordinary,
		} {
			if got := gateway.Priority("restic.team", other+path, 100, stored); got != want {
				s.Errorf("while %q is due for a prune, %s has the priority %v, not %v", folder, other+path, got, want)
			}
		}
	}
	s.want(200, "HEAD "+partial, "")
	s.holds(repo+"locks/", "[]\n")
	s.want(200, "DELETE "+repo+"index/"+digest(folder), "")
}
