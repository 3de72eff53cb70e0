// Command importer is a user's program, built in a module of its own.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/placer/placer/client"
)

func main() {
	c, err := client.New(os.Args[1:])
	if err != nil {
		log.Fatal(err)
	}
	placements, err := c.Place(context.Background(), "", []client.Object{{Key: "imported", Size: 1000}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(placements[0].Nodes)
}
