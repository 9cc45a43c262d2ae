package paper

import (
	"bytes"
	"encoding/csv"
	"encoding/xml"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/lab/model"
)

func TestTinyRunFromRegionsToReport(t *testing.T) {
	const markup, formula = "<script>x</script>", "=1+1"
	regions, err := model.ReadRegions(strings.NewReader("from," + markup + "," + formula + "\n" + markup + ",20,60\n" + formula + ",60,20\n"))
	if err != nil {
		t.Fatal(err)
	}
	plan := Plan{
		Sizes: []int{4}, MultiPrimarySizes: []int{4}, Batches: []int{usualBatch}, BatchReplicas: 4, HybridPercents: []int{100, 0},
		Warmup: 300 * time.Millisecond, Duration: 500 * time.Millisecond, MostClients: 16,
	}
	results, err := Run(t.Context(), Options{Plan: plan, Regions: regions, Costs: model.DefaultCosts(), Workers: 2, Progress: io.Discard})
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	if err := results.Write(dir); err != nil {
		t.Fatal(err)
	}
	read := func(name string) []byte {
		content, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		return content
	}

	rows, err := csv.NewReader(bytes.NewReader(read("results.csv"))).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	const promised = "experiment,protocol,replicas,batch,crashed,hybrid_percent,ops_per_second,mean_ms"
	if got := strings.Join(rows[0][:8], ","); got != promised || !slices.Contains(rows[0], "ms_"+formula) {
		t.Errorf("the header is %q", rows[0])
	}
	if want := 1 + 3*11 + 6; len(rows) != want {
		t.Errorf("%d rows, want %d", len(rows), want)
	}
	for _, row := range rows[1:] {
		// Nothing can be answered in under a round trip.
		if ms, _ := strconv.ParseFloat(row[7], 64); ms < 20 || (row[0] == "failures") != (row[4] == "1") {
			t.Errorf("implausible row %q", row)
		}
	}

	page := string(read("index.html"))
	for text, want := range map[string]bool{
		"&lt;script&gt;x": true, "Every figure here is simulated": true, "shortened run": true, "<svg": true,
		"<script": false, " src=": false, "<link": false, "NaN": false,
	} {
		if strings.Contains(page, text) != want {
			t.Errorf("the page contains %q: %v", text, !want)
		}
	}
	if err := xml.Unmarshal(read("headline.svg"), new(struct{})); err != nil {
		t.Errorf("headline.svg: %v", err)
	}
}
