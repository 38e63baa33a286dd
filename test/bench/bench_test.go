// Package bench runs the real binary beside its baselines and prints a table:
//
//	go test ./test/bench -bench . -timeout 30m
//
// Peers take turns in each round, so that a noisy machine slows them alike, and
// each figure is the median of the rounds. All load goes to loopback.
package bench

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"testing"
	"text/tabwriter"
)

var rounds = flag.Int("rounds", 5, "how many times each peer is measured")

// table holds the rows that the benchmarks report.
var table [][3]string

func report(work, target, format string, args ...any) {
	table = append(table, [3]string{work, fmt.Sprintf(format, args...), target})
}

func TestMain(m *testing.M) {
	if target := os.Getenv(relayTargetEnv); target != "" {
		fmt.Fprintln(os.Stderr, runRelay(os.Args[1], target))
		os.Exit(1)
	}
	// Each benchmark sets its own amount of work, so one pass is enough.
	if err := flag.Set("test.benchtime", "1x"); err != nil {
		panic(err)
	}
	code := m.Run()
	if len(table) > 0 {
		printTable()
	}
	os.Exit(code)
}

func printTable() {
	fmt.Printf("\n%d cores, %s, median of %d rounds\n\n", runtime.NumCPU(), runtime.Version(), *rounds)
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 1, ' ', 0)
	for _, row := range slices.Concat([][3]string{{"Work", "Measured", "Target"}, {"---", "---", "---"}}, table) {
		fmt.Fprintf(w, "| %s\t| %s\t| %s\t|\n", row[0], row[1], row[2])
	}
	w.Flush()
}

// interleave measures each peer n times, in turn, and returns each one's median.
// The order rotates, so that no peer always follows the same other.
func interleave(n int, peers ...func() float64) []float64 {
	samples := make([][]float64, len(peers))
	for round := range n {
		for turn := range peers {
			i := (round + turn) % len(peers)
			samples[i] = append(samples[i], peers[i]())
		}
	}
	medians := make([]float64, len(peers))
	for i := range samples {
		medians[i] = median(samples[i])
	}
	return medians
}

func median(samples []float64) float64 {
	slices.Sort(samples)
	return (samples[(len(samples)-1)/2] + samples[len(samples)/2]) / 2
}
