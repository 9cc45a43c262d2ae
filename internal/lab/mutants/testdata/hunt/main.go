// Hunt runs a range of seeds in order, and prints the first violation as JSON.
package main

import (
	"encoding/json"
	"flag"
	"log"
	"os"
	"runtime/debug"

	"github.com/duobft/duobft/internal/lab/sim"
)

func main() {
	first, last := flag.Uint64("first", 1, "the first seed"), flag.Uint64("last", 1, "the last seed")
	flag.Parse()
	// A run keeps little, and makes much garbage.
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(128 << 20)
	var result sim.Result
	for seed := *first; seed <= *last && result.Violation == nil; seed++ {
		result = sim.Run(seed, nil)
	}
	if err := json.NewEncoder(os.Stdout).Encode(result); err != nil {
		log.Fatal(err)
	}
}
